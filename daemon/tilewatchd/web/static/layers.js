// The maps that a tile has: their menu, their pictures and their legends.

import { address, byId, element } from "./dom.js";

const FIRST_GROUPS = ["colour", "filled", "Condition", "Trend"];
const GROUP_NAMES = { colour: "Images", observed: "Observed", filled: "Gaps filled" };

export function listLayers({ colour, layers }) {
  const images = colour && { id: "colour", group: "colour", title: colour.title, dates: Object.keys(colour.products) };
  return images ? [images, ...layers] : layers;
}

// A button for each map that people use most, and a menu of them all. Gives the first of those.
export function offerLayers(layers, variable, choose) {
  const first = (group) => {
    const own = layers.filter((each) => each.group === group);
    return own.find((each) => each.variable === variable) ?? own[0];
  };
  const main = FIRST_GROUPS.map((group) => first(group) ?? (group === "filled" && first("observed"))).filter(Boolean);
  for (const each of main) {
    const name = each.group in GROUP_NAMES ? each.title : each.group;
    byId("layers").append(element("button", { value: each.id, onclick: () => choose(each) }, name));
  }
  byId("layer").append(element("option", { value: "", hidden: true }, "More maps…"));
  for (const group of new Set(layers.map((each) => each.group))) {
    const options = layers.filter((each) => each.group === group).map((each) => new Option(fullTitle(each), each.id));
    byId("layer").append(element("optgroup", { label: GROUP_NAMES[group] ?? group }, ...options));
  }
  byId("layer").onchange = () => choose(layers.find((each) => each.id === byId("layer").value));
  return main[0] ?? layers[0];
}

const fullTitle = ({ group, title }) => (["observed", "filled"].includes(group) ? `${title}, ${group}` : title);

export function pictureOf({ colour, layers }, layer, date) {
  if (layer.group === "colour") {
    return address("pictures/tiles", "/quicklook.png", { date, product: colour.products[date], white: colour.white });
  }
  // A filled map has the colours of the observed one, so that the two can be compared.
  const twin = layers.find((each) => each.group === "observed" && each.variable === layer.variable);
  if (layer.group === "filled" && twin) layer.limits = twin.limits;
  return address("pictures/tiles", "/map.png", { layer: layer.id, date, low: layer.limits[0], high: layer.limits[1] });
}

export function describeLayer(layer, date) {
  const buttons = [...byId("layers").children];
  for (const each of buttons) each.ariaPressed = each.value === layer.id;
  byId("layer").value = buttons.some((each) => each.value === layer.id) ? "" : layer.id;
  byId("legend").replaceChildren(...legend(layer));
  const file = layer.file?.replace("DATE", date);
  const link = file && { href: address("products", `/${file}`), download: file.replaceAll("/", "-") };
  Object.assign(byId("geotiff"), link, { hidden: !file });
}

function swatch(label, background) {
  const box = element("i", { className: background ? "" : "nothing" });
  if (background) box.style.background = background;
  return element("span", {}, box, label);
}

function legend(layer) {
  if (!layer.ramp) return ["One day's image. Cloudy days are skipped."];
  const { ramp, unit, limits: [low, high] } = layer;
  const title = element("b", {}, fullTitle(layer), unit && ` (${unit.replace(/(^| )a year$/, "$1per year")})`);
  const key = (...swatches) => element("p", { className: "key" }, title, ...swatches, swatch("no value"));
  if (ramp.length === 2) return [key(swatch("yes", ramp[1]), swatch("no", ramp[0]))];
  const digits = Math.min(Math.max(1 - Math.floor(Math.log10((high - low) / 2)), 0), 8);
  const labels = [low, (low + high) / 2, high].map((value) => element("span", {}, value.toFixed(digits)));
  const bar = element("div", { className: "ramp" });
  bar.style.background = `linear-gradient(to right, ${ramp})`;
  return [key(), bar, element("div", { className: "split" }, ...labels)];
}
