// The page of a sample's point: its pictures, its series and its mark.

import { byId } from "./dom.js";
import { startMarking } from "./marking.js";
import { drawSeries } from "./series.js";

const { rows, start, end } = byId("series").dataset;

function showPicture(date) {
  const away = (chip) => Math.abs(Date.parse(chip.dataset.date) - Date.parse(date));
  const chip = [...byId("chips").children].reduce((best, each) => (away(each) < away(best) ? each : best));
  const [image, caption] = chip.children;
  const url = new URL(image.src);
  url.searchParams.set("date", date);
  Object.assign(image, { src: url, alt: image.alt.replace(chip.dataset.date, date) });
  Object.assign(caption, { textContent: date, className: start <= date && date <= end ? "" : "quiet" });
  chip.dataset.date = date;
  draw(date);
}

const draw = (date) => drawSeries(byId("series"), JSON.parse(rows), { date, span: [start, end], choose: showPicture });

startMarking(({ textContent }) => `Saved: ${textContent.toLowerCase()}.`);
addEventListener("resize", () => draw());
draw();
