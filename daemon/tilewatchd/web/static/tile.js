// The tile page: ties the controls to the maps and the series.

import { startCalendar } from "./calendar.js";
import { address, byId, degrees, element, getJson } from "./dom.js";
import { frameMaps, markPixel, showLayer } from "./maps.js";
import { drawSeries } from "./series.js";

let tile;
let periods = [];
let picked = null;
let rows = [];

const period = () => periods[byId("time").value] ?? "";
const analysis = () => tile.layers.find((each) => each.id === byId("layer").value);
const redrawSeries = () => rows.length && drawSeries(byId("series"), rows, period());

function showMaps() {
  const [observed, filled] = ["observed", "filled"].map((group) =>
    tile.layers.find((each) => each.group === group && each.variable === byId("variable").value),
  );
  byId("period").value = period();
  showLayer(byId("observed"), observed, period());
  showLayer(byId("filled"), filled, period(), observed?.limits);
  const date = analysis()?.dates.findLast((each) => each <= period()) ?? analysis()?.dates[0];
  showLayer(byId("analysis"), analysis(), date);
  byId("analysis").querySelector(".download").textContent = `${date ?? ""} GeoTIFF`;
  redrawSeries();
}

async function showPixel(pixel, mapId) {
  const variable = (mapId === "analysis" && analysis().variable) || byId("variable").value || tile.variables[0];
  const url = address("api/tiles", "/series", { ...pixel, variable });
  picked = pixel;
  markPixel(tile.grid, pixel);
  byId("series-link").href = url;
  const answer = await getJson(url).catch((error) => ({ error }));
  if (byId("series-link").href !== url) return;
  byId("pixel").textContent = answer.error?.message ?? `${answer.title} at ${degrees([answer.lon, answer.lat], 4)}`;
  rows = answer.series ?? [];
  byId("series").replaceChildren();
  redrawSeries();
}

function fillMenus() {
  const groups = new Map();
  for (const each of tile.layers) {
    if (each.group === "observed") byId("variable").append(new Option(each.title, each.variable));
    else if (each.group !== "filled") {
      if (!groups.has(each.group)) groups.set(each.group, element("optgroup", { label: each.group }));
      groups.get(each.group).append(new Option(each.title, each.id));
    }
  }
  byId("layer").append(...groups.values());
  byId("variable").hidden = !byId("variable").length;
  byId("analysis").querySelector("figcaption span").replaceWith(byId("layer"));
}

function startMaps() {
  const paired = tile.layers.filter((each) => ["observed", "filled"].includes(each.group));
  periods = [...new Set((paired.length ? paired : tile.layers).flatMap((each) => each.dates))].filter(Boolean).sort();
  byId("products").hidden = false;
  fillMenus();
  const latestClear = Math.max(periods.findLastIndex((each) => each <= tile.picture.date), 0);
  Object.assign(byId("time"), { max: periods.length - 1, value: latestClear, oninput: showMaps });
  byId("layer").onchange = showMaps;
  byId("variable").onchange = () => {
    showMaps();
    showPixel(picked);
  };
  addEventListener("resize", redrawSeries);
  showMaps();
  showPixel({ row: tile.grid.rows >> 1, column: tile.grid.columns >> 1 });
}

try {
  tile = await getJson(address("api/tiles"));
  frameMaps(tile.grid, showPixel);
  startCalendar(tile);
  if (tile.layers.length) startMaps();
} catch (error) {
  Object.assign(byId("trouble"), { hidden: false, textContent: `The tile did not load: ${error.message}` });
}
