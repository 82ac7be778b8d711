// Ties the map to its layers, its date slider, the chosen place and the page's address.

import { readBookmark, writeBookmark } from "./bookmark.js";
import { absolute, address, byId, element, getJson, latestJson } from "./dom.js";
import { describeLayer, fullTitle, listLayers, mapFor, mapQuery, offerLayers, pictureOf, usualLimits } from "./layers.js";
import { TileMap } from "./map.js";
import { Reading } from "./reading.js";
import { startSearch } from "./search.js";

const LEAST_SPAN = 40; // pixels around an alert, as in its pictures before and after
const MOST_LINKS = 4;

let tile, layers, map, reading, layer, focus;
let variable; // whose series goes with a layer that has none
let wanted; // the first and last day that were asked for, which outlast a visit to a layer that lacks them

const shownDate = () => layer?.dates[byId("time").value] ?? "";
const askLimits = latestJson((limits) => paint(limits ?? usualLimits(layers, layer)));

function show(next, days = wanted) {
  [layer, wanted] = [next, days];
  const { index, meets } = mapFor(layer, days);
  const last = layer.dates.length - 1;
  Object.assign(byId("time"), { max: last, value: index, disabled: !last, ariaValueText: layer.dates[index] });
  byId("period").value = shownDate() || "All years";
  for (const [id, other] of [["back", layer.days[index - 1]], ["forth", layer.days[index + 1]]]) {
    Object.assign(byId(id), { disabled: !other, onclick: () => show(layer, other) });
  }
  const nearest = `${fullTitle(layer)} has no map for ${[...new Set(days)].join(" to ")}. This is the nearest.`;
  Object.assign(byId("elsewhen"), { hidden: meets, textContent: nearest });
  const stretched = byId("stretch").checked && layer.period;
  askLimits(stretched ? address("pictures/tiles", "/limits.json", mapQuery(layer, shownDate())) : null);
  if (!stretched) paint(usualLimits(layers, layer));
  read();
}

function paint(limits) {
  map.show(pictureOf(layer, shownDate(), limits));
  describeLayer(layer, shownDate(), limits);
}

function read() {
  if (!map.place) return;
  const first = layer?.days[byId("time").value]?.[0];
  reading.show(map.place, layer, shownDate(), first, variable);
  bookmark();
}

function bookmark() {
  const stretch = byId("stretch").checked;
  writeBookmark({ layer: layer?.id, days: wanted, view: map.camera.view, place: map.place, stretch });
}

// A place is a `zone`, or a `row` and a `column`.
function choose(place) {
  map.place = place;
  map.draw();
  const middle = [place.column + 0.5, place.row + 0.5];
  const zones = map.holding(tile.zones, middle).map(({ name }) => {
    return element("button", { title: "Show the zone's own series", onclick: () => choose({ zone: name }) }, `Zone: ${name}`);
  });
  const alerts = map.holding(tile.alerts, middle).filter((each) => each !== focus).slice(-MOST_LINKS).map((each) => {
    const href = absolute(`../alerts/${encodeURIComponent(each.id)}`).href;
    return element("a", { className: "button", href }, `${each.heading}, ${each.date} ›`);
  });
  byId("here").replaceChildren(...zones, ...alerts);
  read();
}

const zoneOf = (place) => tile.zones.find((each) => each.name === place.zone);
const pixelAt = ([x, y]) => ({ row: Math.floor(y), column: Math.floor(x) });
const isOnTile = ({ row, column }) => column >= 0 && row >= 0 && column < tile.grid.columns && row < tile.grid.rows;

function pick(point) {
  if (isOnTile(pixelAt(point))) choose(pixelAt(point));
}

function goTo(place) {
  map.camera.fit(around(zoneOf(place)?.box ?? [place.column, place.row, place.column + 1, place.row + 1]));
  choose(place);
}

function around([left, top, right, bottom]) {
  const [x, y] = [right - left, bottom - top].map((span) => Math.max(span / 4, (LEAST_SPAN - span) / 2));
  return [left - x, top - y, right + x, bottom + y];
}

// What the address leaves out is taken from `usual`.
function openBookmark(usual) {
  const kept = readBookmark();
  byId("stretch").checked = kept.stretch;
  if (kept.view) map.camera.view = kept.view;
  else map.camera.fit(focus ? around(focus.box) : map.camera.whole);
  map.place = null;
  const first = layers.find((each) => each.id === kept.layer) ?? usual.layer;
  if (first) show(first, kept.days ?? usual.days);
  const known = kept.place && (zoneOf(kept.place) || isOnTile(kept.place));
  choose(known ? kept.place : pixelAt(focus?.inside ?? map.camera.centre));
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
  layers = listLayers(tile);
  focus = tile.alerts.find((each) => each.id === alert);
  map = new TileMap(tile, focus?.id, { onPick: pick, onRest: bookmark });
  // A date in the series is that of a period, which is asked for whole.
  const daysOf = (day) => layers.find((each) => each.period && each.dates.includes(day))?.days.find(([first]) => first === day);
  reading = new Reading(focus?.date, (day) => layer && show(layer, daysOf(day) ?? [day, day]));
  startSearch(tile.zones, goTo);
  byId("show-zones").parentElement.hidden = !tile.zones.length;
  byId("time").oninput = () => show(layer, layer.days[byId("time").value]);
  byId("stretch").onchange = () => layer && show(layer);
  const mapped = layers.map((each) => each.variable).filter(Boolean);
  variable = focus?.variable ?? tile.variables.find((each) => mapped.includes(each)) ?? mapped[0] ?? tile.variables[0];
  const first = offerLayers(layers, variable, show);
  const day = date || first?.dates.find((each) => each >= focus?.date) || tile.picture.date;
  const open = () => openBookmark({ layer: first, days: [day, day] });
  addEventListener("hashchange", (event) => {
    history.replaceState(null, "", event.newURL); // a map that has just come to rest may have written its own
    open();
  });
  open();
  return { tile, map };
}
