// The alert page: its mark and its map.

import { byId } from "./dom.js";
import { startMarking } from "./marking.js";
import { startViewer } from "./viewer.js";

startMarking(({ value }) => [value, `Saved as ${value}.${value === "false" ? " It will send no more messages." : ""}`]);
if (byId("viewer")) startViewer();
