// The tile page: its map, its calendar and the form for its report.

import { startCalendar } from "./calendar.js";
import { byId, omitBlanks } from "./dom.js";
import { startViewer } from "./viewer.js";

omitBlanks(byId("report"));
const { tile, map } = (await startViewer()) ?? {};
if (tile) {
  startCalendar(tile);
  const menu = byId("report").elements.zone;
  for (const name of [...new Set(tile.zones.map((each) => each.name))].sort()) menu.append(new Option(name, name));
  menu.parentElement.hidden = !tile.zones.length;
  for (const row of document.querySelectorAll("a[data-alert]")) {
    row.onpointerenter = row.onfocus = () => Object.assign(map, { focus: row.dataset.alert }).draw();
    row.onpointerleave = row.onblur = () => Object.assign(map, { focus: null }).draw();
  }
}
