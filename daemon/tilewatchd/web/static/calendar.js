// The calendar of what became of each image, and the one chosen in it.

import { address, byId, element, showPicture } from "./dom.js";

const words = (image) => image.use.replace("_", " ");
const best = (images) => [...images].sort((a, b) => b.used_fraction - a.used_fraction)[0];

// A day is too small for a thumb, so the month is the button, and its images are listed below it.
function monthButton(year, month, byDate, choose) {
  const first = new Date(Date.UTC(year, month, 1));
  const [cells, own] = [[], []];
  for (const day = new Date(first); day.getUTCMonth() === month; day.setUTCDate(day.getUTCDate() + 1)) {
    const images = byDate.get(day.toISOString().slice(0, 10)) ?? [];
    cells.push(element("i", { className: `day ${best(images)?.use ?? ""}` }));
    own.push(...images);
  }
  cells[0].style.gridColumnStart = first.getUTCDay() || 7;
  const name = first.toLocaleString("en", { month: "short", timeZone: "UTC" });
  const properties = { className: "month", disabled: !own.length, onclick: () => choose(best(own)) };
  return element("button", { ...properties, value: first.toISOString().slice(0, 7) }, element("b", {}, name), ...cells);
}

function dayButton(images, chosen, choose) {
  const image = best(images);
  const title = `${image.date}: ${images.map((each) => `${each.product} ${words(each)}`).join(", ")}`;
  const properties = { title, value: image.date, ariaPressed: image.date === chosen.date, onclick: () => choose(image) };
  return element("button", properties, element("i", { className: `day ${image.use}` }), `${+image.date.slice(8)}`);
}

function showImage(image, white) {
  byId("image-name").textContent = `${image.date} ${image.product}`;
  Object.assign(byId("use"), { className: `badge ${image.use}`, textContent: words(image) });
  const share = image.used_fraction ? `${Math.round(100 * image.used_fraction) || "Under 1"}% of the tile` : "None of it";
  byId("reason").textContent = `${share} is used: ${image.why}.`;
  // That verdict is also given to a clear image that is too oblique or too hazy to stand for the landscape.
  const verdict = image.verdict === "too_cloudy" ? "could not judge it" : `says ${image.verdict}`;
  byId("verdict").textContent = image.verdict === "radar" ? "" : `The variogram ${verdict}: ${image.reason}.`;
  for (const kind of ["quicklook", "mask", "variogram"]) {
    const url = address("pictures/tiles", `/${kind}.png`, { date: image.date, product: image.product, ...white });
    showPicture(byId(kind).querySelector("img"), url);
  }
}

export function startCalendar({ grid, images, picture, colour }) {
  const shape = (grid.columns * grid.pixel_metres[0]) / (grid.rows * grid.pixel_metres[1]);
  for (const each of document.querySelectorAll(".picture")) each.style.aspectRatio = shape;
  const byDate = new Map();
  for (const each of images) byDate.set(each.date, [...(byDate.get(each.date) ?? []), each]);
  const years = [...new Set(images.map((each) => each.date.slice(0, 4)))];
  byId("year").append(...years.map((year) => new Option(year)));

  function choose(image) {
    const [year, index] = [image.date.slice(0, 4), images.indexOf(image)];
    const months = Array.from({ length: 12 }, (_, month) => monthButton(+year, month, byDate, choose));
    byId("year").value = year;
    byId("calendar").replaceChildren(...months);
    for (const each of months) each.ariaPressed = image.date.startsWith(each.value);
    const days = [...byDate].filter(([date]) => date.startsWith(image.date.slice(0, 7)));
    byId("days").replaceChildren(...days.map(([, own]) => dayButton(own, image, choose)));
    for (const [id, other] of [["earlier", images[index - 1]], ["later", images[index + 1]]]) {
      Object.assign(byId(id), { disabled: !other, onclick: () => choose(other) });
    }
    showImage(image, colour && { white: colour.white });
  }

  byId("year").onchange = () => choose(images.find((each) => each.date.startsWith(byId("year").value)));
  choose(byDate.get(picture.date)?.find((each) => each.product === picture.product) ?? images.at(-1));
}
