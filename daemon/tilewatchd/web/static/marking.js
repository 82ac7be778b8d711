// The buttons and fields that save a mark, for an alert or for a point of a sample.

import { absolute, byId, getJson } from "./dom.js";

// `describe` gives the words for a mark that has been saved: its badge, and a sentence.
export function startMarking(describe) {
  const buttons = [...byId("triage").querySelectorAll(".choices button")];
  const fields = [...byId("triage").querySelectorAll("textarea, input")];
  const unsaved = () => fields.filter((each) => each.value.trim() !== each.defaultValue.trim());
  const offerToSave = () => (byId("save").hidden = !unsaved().length);
  let saving = Promise.resolve(); // one after another, so that the last press is the one that counts

  async function save(button) {
    const mark = button.value;
    const texts = fields.map((each) => each.value);
    // A field that was not touched is left out, since someone else may have written in it meanwhile.
    const body = JSON.stringify({ mark, ...Object.fromEntries(unsaved().map((each) => [each.id, each.value])) });
    const request = { method: "POST", headers: { "Content-Type": "application/json" }, body };
    try {
      const saved = await getJson(absolute(byId("triage").dataset.address), request);
      for (const [index, field] of fields.entries()) {
        field.defaultValue = saved[field.id] ?? "";
        if (field.value === texts[index]) field.value = field.defaultValue;
      }
      for (const each of buttons) each.ariaPressed = each === button;
      const [badge, sentence] = describe(button);
      Object.assign(byId("marked"), { hidden: false, className: `badge ${mark}`, textContent: badge });
      Object.assign(byId("saved"), { className: "good", textContent: sentence });
    } catch (error) {
      Object.assign(byId("saved"), { className: "bad", textContent: `Not saved: ${error.message}` });
    }
    offerToSave();
  }

  const press = (button) => (saving = saving.then(() => save(button)));
  for (const each of buttons) each.onclick = () => press(each);
  byId("save").onclick = () => press(buttons.find((each) => each.ariaPressed === "true") ?? buttons.at(-1));
  for (const each of fields) each.oninput = offerToSave;
  addEventListener("beforeunload", (event) => unsaved().length && event.preventDefault());
}
