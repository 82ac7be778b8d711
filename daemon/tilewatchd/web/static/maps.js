// A map's frame: its coordinates, scale, legend and marker.

import { address, degrees, element, roundDown, showPicture } from "./dom.js";

export function frameMaps(grid, onPixel) {
  const [across, down] = [grid.columns * grid.pixel_metres[0], grid.rows * grid.pixel_metres[1]];
  const bar = roundDown(across / 3);
  for (const map of document.querySelectorAll(".map")) {
    map.style.aspectRatio = across / down;
    const scale = map.querySelector(".scale");
    scale.style.width = `${(100 * bar) / across}%`;
    scale.textContent = bar < 1000 ? `${bar} m` : `${bar / 1000} km`;
    map.parentElement.querySelectorAll(".corners span").forEach((label, index) => {
      label.textContent = grid.corners[index] ? degrees(grid.corners[index]) : "";
    });
    map.onclick = (event) => {
      const box = map.getBoundingClientRect();
      const cell = (share, count) => Math.min(Math.max(Math.floor(share * count), 0), count - 1);
      const row = cell((event.clientY - box.top) / box.height, grid.rows);
      onPixel({ row, column: cell((event.clientX - box.left) / box.width, grid.columns) }, map.parentElement.id);
    };
  }
}

export function markPixel(grid, { row, column }) {
  for (const marker of document.querySelectorAll(".marker")) {
    marker.hidden = false;
    marker.style.top = `${(100 * (row + 0.5)) / grid.rows}%`;
    marker.style.left = `${(100 * (column + 0.5)) / grid.columns}%`;
  }
}

function swatch(label, background) {
  const box = element("i", { className: background ? "" : "nothing" });
  if (background) box.style.background = background;
  return element("span", {}, box, label);
}

function legend({ ramp, unit }, [low, high]) {
  const key = (...swatches) => element("p", { className: "key" }, ...swatches, swatch("no value"));
  if (ramp.length === 2) return [key(swatch("yes", ramp[1]), swatch("no", ramp[0]))];
  const digits = Math.min(Math.max(1 - Math.floor(Math.log10((high - low) / 2)), 0), 8);
  const labels = [low, (low + high) / 2, high].map((value) => element("span", {}, value.toFixed(digits)));
  labels[2].append(unit && ` ${unit}`);
  const bar = element("div", { className: "ramp" });
  bar.style.background = `linear-gradient(to right, ${ramp})`;
  return [bar, element("div", { className: "split" }, ...labels), key()];
}

export function showLayer(figure, layer, date, limits = layer?.limits) {
  figure.hidden = !layer;
  if (!layer) return;
  const [low, high] = limits;
  const url = address("pictures/tiles", "/map.png", { layer: layer.id, date, low, high });
  showPicture(figure.querySelector("img"), url);
  const href = address("products", `/${layer.file.replace("DATE", date)}`);
  const download = layer.file.replace("DATE", date).replaceAll("/", "-");
  Object.assign(figure.querySelector(".download"), { href, download, hidden: !layer.dates.includes(date) });
  figure.querySelector(".legend").replaceChildren(...legend(layer, limits));
}
