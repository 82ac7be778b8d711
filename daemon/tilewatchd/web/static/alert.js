// The alert page: its mark, its pictures before and after, and its map.

import { byId, showPicture } from "./dom.js";
import { startMarking } from "./marking.js";
import { startViewer } from "./viewer.js";

function startStepping(side, steps) {
  const image = side.querySelector("img");
  const url = new URL(image.src);
  const first = steps.findIndex((each) => Object.entries(each).every(([name, own]) => url.searchParams.get(name) === own));
  const word = side.querySelector("b").textContent;

  function offer(index) {
    for (const button of side.querySelectorAll("button")) {
      const other = index + Number(button.value);
      Object.assign(button, { disabled: !steps[other], onclick: () => show(other) });
    }
  }

  function show(index) {
    for (const [name, value] of Object.entries(steps[index])) url.searchParams.set(name, value);
    showPicture(image, url.href);
    image.alt = steps[index].date;
    side.querySelector("b").textContent = index === first ? word : `${index + 1} of ${steps.length}`;
    offer(index);
  }

  offer(first);
}

const silenced = " It will send no more messages, unless it grows.";
startMarking(({ value }) => `Saved as ${value}.${value === "false" ? silenced : ""}`);
for (const side of document.querySelectorAll(".pair > div")) startStepping(side, JSON.parse(side.parentElement.dataset.steps));
if (byId("viewer")) startViewer();
