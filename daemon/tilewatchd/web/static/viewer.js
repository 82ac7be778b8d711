// Ties the map to its layers, its date slider and the series of the chosen pixel.

import { absolute, address, byId, degrees, element, getJson } from "./dom.js";
import { describeLayer, listLayers, offerLayers, pictureOf } from "./layers.js";
import { TileMap } from "./map.js";
import { drawSeries } from "./series.js";

const LEAST_SPAN = 40; // pixels around an alert, as in its pictures before and after
const MOST_LINKS = 4;

let tile, map, layer, focus, reading;
let wanted; // the date last asked for, which outlasts a visit to a layer that lacks it

const shownDate = () => layer?.dates[byId("time").value] ?? "";

function show(next, date = wanted) {
  const changed = reading && next.variable && next.variable !== reading.variable;
  [layer, wanted] = [next, date];
  const [last, value] = [layer.dates.length - 1, Math.max(layer.dates.findLastIndex((each) => each <= date), 0)];
  Object.assign(byId("time"), { max: last, value, disabled: !last, ariaValueText: layer.dates[value] });
  byId("period").value = shownDate() || "All years";
  for (const [id, other] of [["back", layer.dates[value - 1]], ["forth", layer.dates[value + 1]]]) {
    Object.assign(byId(id), { disabled: !other, onclick: () => show(layer, other) });
  }
  map.show(pictureOf(tile, layer, shownDate()));
  describeLayer(layer, shownDate());
  if (changed) read([map.pixel.column + 0.5, map.pixel.row + 0.5]);
  else showReading();
}

function showReading() {
  if (!reading) return;
  const date = shownDate();
  const row = date && reading.series.findLast((each) => each.date <= date);
  const value = row?.origin ? `${row.date}: ${+row.value.toPrecision(3)}, ${row.origin}. ` : "";
  byId("value").textContent = `${value}Click the map for another pixel, or the series for a date.`;
  drawSeries(byId("series"), reading.series, { date, onset: focus?.date, choose: (day) => layer && show(layer, day) });
}

function showWhatIsAt(place) {
  const zones = map.holding(tile.zones, place).map((each) => element("span", { className: "badge" }, `Zone: ${each.name}`));
  const alerts = map.holding(tile.alerts, place).filter((each) => each !== focus).slice(-MOST_LINKS).map((each) => {
    const href = absolute(`../alerts/${encodeURIComponent(each.id)}`).href;
    return element("a", { className: "button", href }, `Open the ${each.kind} of ${each.date} ›`);
  });
  byId("here").replaceChildren(...zones, ...alerts);
}

async function read(place) {
  const [column, row] = place.map(Math.floor);
  if (column < 0 || row < 0 || column >= tile.grid.columns || row >= tile.grid.rows) return;
  const variable = layer?.variable ?? reading?.variable ?? focus?.variable ?? tile.variables[0];
  const url = address("api/tiles", "/series", { row, column, variable });
  map.pixel = { row, column };
  map.draw();
  showWhatIsAt(place);
  byId("series-link").href = url;
  byId("series").classList.add("loading");
  const answer = await getJson(url).catch((error) => ({ error }));
  if (byId("series-link").href !== url) return;
  byId("pixel").textContent = answer.error?.message ?? `${answer.title} at ${degrees([answer.lon, answer.lat], 4)}`;
  reading = answer.error ? null : answer;
  byId("series").classList.remove("loading");
  byId("series").replaceChildren();
  showReading();
}

function around([left, top, right, bottom]) {
  const [x, y] = [right - left, bottom - top].map((span) => Math.max(span / 4, (LEAST_SPAN - span) / 2));
  return [left - x, top - y, right + x, bottom + y];
}

// Gives the tile's description and its map, or nothing if the page has had to say why there is none.
export async function startViewer() {
  const { alert, date } = byId("viewer").dataset;
  try {
    const parts = [address("api/tiles"), address("pictures/tiles", "/overlays.json", { alert })];
    tile = Object.assign(...(await Promise.all(parts.map((each) => getJson(each)))));
  } catch (error) {
    Object.assign(byId("trouble"), { hidden: false, textContent: `The map did not load: ${error.message}` });
    return;
  }
  focus = tile.alerts.find((each) => each.id === alert);
  map = new TileMap(tile, focus?.id, read);
  if (focus) map.camera.fit(around(focus.box));
  byId("show-zones").parentElement.hidden = !tile.zones.length;
  byId("time").oninput = () => show(layer, shownDate());
  addEventListener("resize", showReading);
  const first = offerLayers(listLayers(tile), focus?.variable ?? tile.variables[0], show);
  if (first) show(first, date || first.dates.find((each) => each >= focus?.date) || (tile.picture?.date ?? ""));
  read(focus?.inside ?? map.camera.centre);
  return { tile, map };
}
