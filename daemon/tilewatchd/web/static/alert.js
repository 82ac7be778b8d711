// The alert page: its mark and its map.

import { absolute, byId, getJson } from "./dom.js";
import { startViewer } from "./viewer.js";

const buttons = [...byId("triage").querySelectorAll(".choices button")];
const note = byId("note");
const unsaved = () => note.value.trim() !== note.defaultValue.trim();
let saving = Promise.resolve(); // one after another, so that the last press is the one that counts

async function save(mark) {
  const text = note.value;
  // A note that was not touched is left out, since someone else may have written one meanwhile.
  const body = JSON.stringify(unsaved() ? { mark, note: text } : { mark });
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, body };
  try {
    const alert = await getJson(absolute(byId("triage").dataset.address), request);
    note.defaultValue = alert.note ?? "";
    if (note.value === text) note.value = note.defaultValue;
    for (const each of buttons) each.ariaPressed = each.value === mark;
    Object.assign(byId("marked"), { hidden: false, className: `badge ${mark}`, textContent: mark });
    const textContent = `Saved as ${mark}.${mark === "false" ? " It will send no more messages." : ""}`;
    Object.assign(byId("saved"), { className: "good", textContent });
  } catch (error) {
    Object.assign(byId("saved"), { className: "bad", textContent: `Not saved: ${error.message}` });
  }
  byId("save").hidden = !unsaved();
}

const press = (mark) => (saving = saving.then(() => save(mark)));
for (const each of buttons) each.onclick = () => press(each.value);
byId("save").onclick = () => press(buttons.find((each) => each.ariaPressed === "true")?.value ?? "seen");
note.oninput = () => (byId("save").hidden = !unsaved());
addEventListener("beforeunload", (event) => unsaved() && event.preventDefault());
if (byId("viewer")) startViewer();
