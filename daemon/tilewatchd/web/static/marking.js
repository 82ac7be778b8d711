// The buttons and fields that save a mark, for an alert or for a point of a sample.

import { absolute, byId, element, getJson, onReturn } from "./dom.js";

const when = (time) => time.slice(0, 16).replace("T", " ");
const say = (className, textContent) => Object.assign(byId("saved"), { className, textContent });

// `describe` gives the sentence for a button whose mark has been saved.
export function startMarking(describe) {
  const { key, address, marks } = byId("marking").dataset;
  const buttons = [...byId("marking").querySelectorAll(".choices button")];
  const fields = [...byId("marking").querySelectorAll("textarea, input")];
  const name = (mark) => buttons.find((each) => each.value === mark)?.textContent.toLowerCase() ?? "no mark";
  const words = ({ mark, cause, note }) => [name(mark), cause, note && `“${note}”`].filter(Boolean).join(", ");
  let now = JSON.parse(marks);
  // What has been typed and not saved outlasts a reload, with the revision that it was typed on.
  const draft = JSON.parse(sessionStorage.getItem(key)) ?? { texts: {} };
  let saving = Promise.resolve(); // one after another, so that the last press is the one that counts

  function keepDraft() {
    const unsaved = fields.filter((each) => each.value.trim() !== (now[each.id] ?? ""));
    draft.texts = Object.fromEntries(unsaved.map((each) => [each.id, each.value]));
    draft.revision = now.revision;
    sessionStorage.setItem(key, JSON.stringify(draft));
    byId("save").hidden = !unsaved.length;
  }

  function show(next) {
    now = next;
    for (const each of fields) {
      const text = draft.texts[each.id] ?? now[each.id] ?? "";
      if (each.value !== text) each.value = text;
    }
    // A mark that does not speak for the whole alert is not its answer.
    const whole = !now.mark_from && !now.hectares_since_mark;
    for (const each of buttons) each.ariaPressed = whole && each.value === now.mark;
    Object.assign(byId("marked"), { hidden: !now.mark, className: `badge ${now.mark}`, textContent: name(now.mark) });
    const grown = `${now.hectares_since_mark} ha of its ${now.hectares} ha are new since it was marked ${now.mark}.`;
    if (byId("grown")) Object.assign(byId("grown"), { hidden: !now.hectares_since_mark, textContent: grown });
    byId("take-back").hidden = !now.mark;
    byId("earlier-marks").hidden = !now.earlier.length;
    const earlier = now.earlier.map((each) => element("li", {}, `${when(each.time)}: ${words(each)}`));
    byId("earlier-marks").querySelector("ul").replaceChildren(...earlier);
    keepDraft();
  }

  function sayWhatChanged(lead) {
    const size = now.hectares ? ` It covers ${now.hectares} ha.` : "";
    say("bad", `${lead} It now stands as: ${words(now)}.${size} Press again to replace that.`);
  }

  function arrive(next) {
    const stale = Object.keys(draft.texts).length && draft.revision !== next.revision;
    show(next);
    if (stale) sayWhatChanged("This has changed since you typed.");
    else say("quiet", now.mark && now.time ? `Marked ${name(now.mark)} on ${when(now.time)}.` : "");
  }

  const fetchMarks = () => getJson(absolute(`${address}s`), { cache: "no-store" });

  async function save(mark, sentence) {
    const texts = draft.texts;
    const body = JSON.stringify({ mark, revision: now.revision, ...texts });
    try {
      await getJson(absolute(address), { method: "POST", headers: { "Content-Type": "application/json" }, body });
    } catch (error) {
      say("bad", `Not saved: ${error.message}.`);
      if (error.status !== 409) return;
      show(await fetchMarks());
      return sayWhatChanged("Not saved: this has changed since the page was loaded.");
    }
    const saved = await fetchMarks();
    for (const [id, text] of Object.entries(texts)) if (draft.texts[id] === text) delete draft.texts[id];
    show(saved);
    say("good", sentence);
  }

  const inTurn = (step) => (saving = saving.then(step).catch((error) => say("bad", `Reload the page: ${error.message}.`)));
  for (const each of buttons) each.onclick = () => inTurn(() => save(each.value, describe(each)));
  byId("take-back").onclick = () => inTurn(() => save("none", "The mark is taken back."));
  byId("save").onclick = () => inTurn(() => save(null, "Saved the note."));
  for (const each of fields) each.oninput = keepDraft;
  const warn = (event) => byId("save").hidden || event.preventDefault();
  byId("marking").addEventListener("input", () => addEventListener("beforeunload", warn));
  onReturn(() => inTurn(async () => arrive(await fetchMarks())));
  arrive(now);
}
