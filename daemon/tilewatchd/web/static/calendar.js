// The calendar of verdicts, and the image chosen in it.

import { address, byId, element, showPicture } from "./dom.js";

const BEST_FIRST = ["accepted", "provisional", "rejected", "too_cloudy"];
const words = (image) => image.verdict.replace("_", " ");

function dayCell(images, date, choose) {
  if (!images) return element("i", { className: "day" });
  const [best] = [...images].sort((a, b) => BEST_FIRST.indexOf(a.verdict) - BEST_FIRST.indexOf(b.verdict));
  const title = `${date}: ${images.map((each) => `${each.product} ${words(each)}`).join(", ")}`;
  const onclick = () => choose(best);
  const cell = element("button", { className: `day ${best.verdict}`, title, onclick, tabIndex: -1 });
  cell.dataset.date = date;
  return cell;
}

function monthBlock(year, month, byDate, choose) {
  const first = new Date(Date.UTC(year, month, 1));
  const cells = [];
  for (const day = new Date(first); day.getUTCMonth() === month; day.setUTCDate(day.getUTCDate() + 1)) {
    const date = day.toISOString().slice(0, 10);
    cells.push(dayCell(byDate.get(date), date, choose));
  }
  cells[0].style.gridColumnStart = first.getUTCDay() || 7;
  const name = first.toLocaleString("en", { month: "short", timeZone: "UTC" });
  return element("div", { className: "month" }, element("b", {}, name), ...cells);
}

function showImage(image) {
  byId("image-name").textContent = `${image.date} ${image.product}`;
  Object.assign(byId("verdict"), { className: `badge ${image.verdict}`, textContent: words(image) });
  const used = image.used_fraction === null ? "" : `${Math.round(100 * image.used_fraction)}% of the tile is used`;
  const waits = image.settled === false ? "later images may change this" : "";
  byId("reason").textContent = [image.reason, image.masked, used, waits].filter(Boolean).join("; ");
  for (const kind of ["quicklook", "mask", "variogram"]) {
    const url = address("pictures/tiles", `/${kind}.png`, { date: image.date, product: image.product });
    showPicture(byId(kind).querySelector("img"), url);
  }
}

export function startCalendar({ images, picture }) {
  const byDate = new Map();
  for (const each of images) byDate.set(each.date, [...(byDate.get(each.date) ?? []), each]);
  const years = [...new Set(images.map((each) => each.date.slice(0, 4)))];
  byId("year").append(...years.map((year) => new Option(year)));

  function choose(image) {
    const [year, index] = [image.date.slice(0, 4), images.indexOf(image)];
    const months = Array.from({ length: 12 }, (_, month) => monthBlock(+year, month, byDate, choose));
    byId("year").value = year;
    byId("calendar").replaceChildren(...months);
    byId("calendar").querySelector(`[data-date="${image.date}"]`).classList.add("current");
    for (const [id, other] of [["earlier", images[index - 1]], ["later", images[index + 1]]]) {
      Object.assign(byId(id), { disabled: !other, onclick: () => choose(other) });
    }
    showImage(image);
  }

  byId("year").onchange = () => choose(images.find((each) => each.date.startsWith(byId("year").value)));
  choose(byDate.get(picture.date)?.find((each) => each.product === picture.product) ?? images.at(-1));
}
