// The maps that a tile has: their menu, their pictures and their legends.

import { address, byId, downloadName, element } from "./dom.js";

const FIRST_GROUPS = ["colour", "filled", "Condition", "Trend"];
const GROUP_NAMES = { colour: "Images", observed: "Observed", filled: "Gaps filled" };

export function listLayers({ colour, layers }) {
  if (!colour) return layers;
  const dates = Object.keys(colour.products);
  const about = "One day's image. Cloudy days are skipped.";
  return [{ ...colour, id: "colour", group: "colour", about, dates, days: dates.map((each) => [each, each]) }, ...layers];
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

export const fullTitle = ({ group, title }) => (["observed", "filled"].includes(group) ? `${title}, ${group}` : title);

// Which of a layer's maps is for some days: the first that meets them, or else the nearest.
export function mapFor(layer, [first, last]) {
  const apart = (days) => Math.max(Date.parse(days[0]) - Date.parse(last), Date.parse(first) - Date.parse(days[1]), 0);
  const gaps = layer.days.map((days) => (days ? apart(days) : 0));
  const least = Math.min(...gaps);
  return { index: gaps.indexOf(least), meets: !least };
}

// How a request names one of a layer's maps.
export const mapQuery = (layer, date) => (layer.products ? { date, product: layer.products[date] } : { layer: layer.id, date });

// A filled map has the colours of the observed one, so that the two can be compared.
export function usualLimits(layers, layer) {
  const twin = layer.group === "filled" && layers.find((each) => each.group === "observed" && each.variable === layer.variable);
  return (twin || layer).limits;
}

export function pictureOf(layer, date, limits) {
  const query = mapQuery(layer, date);
  if (layer.products) return address("pictures/tiles", "/quicklook.png", { ...query, white: layer.white });
  return address("pictures/tiles", "/map.png", { ...query, low: limits[0], high: limits[1] });
}

export function describeLayer(layer, date, limits) {
  const buttons = [...byId("layers").children];
  for (const each of buttons) each.ariaPressed = each.value === layer.id;
  byId("layer").value = buttons.some((each) => each.value === layer.id) ? "" : layer.id;
  byId("legend").replaceChildren(...legend(layer, limits));
  byId("stretch").parentElement.hidden = !layer.period;
  const more = layer.group === "PIA" ? [" ", element("a", { href: address("tiles", "/pia") }, "See the areas' tables.")] : [];
  byId("about").replaceChildren(layer.about, ...more);
  const file = layer.file?.replace("DATE", date);
  const href = file ? address("products", `/${file}`) : address("pictures/tiles", "/colour.tif", mapQuery(layer, date));
  Object.assign(byId("geotiff"), { hidden: false, href, download: downloadName(file ?? `colour-${date}.tif`) });
}

function swatch(label, background) {
  const box = element("i", { className: background ? "" : "nothing" });
  if (background) box.style.background = background;
  return element("span", {}, box, label);
}

function legend(layer, limits) {
  if (!layer.ramp) return [];
  const { ramp, unit } = layer;
  const [low, high] = limits;
  const title = element("b", {}, fullTitle(layer), unit && ` (${unit.replace(/(^| )a year$/, "$1per year")})`);
  const key = (...swatches) => element("p", { className: "key" }, title, ...swatches, swatch("no value"));
  if (ramp.length === 2) return [key(swatch("yes", ramp[1]), swatch("no", ramp[0]))];
  const digits = Math.min(Math.max(1 - Math.floor(Math.log10((high - low) / 2)), 0), 8);
  const labels = [low, (low + high) / 2, high].map((value) => element("span", {}, value.toFixed(digits)));
  const bar = element("div", { className: "ramp" });
  bar.style.background = `linear-gradient(to right, ${ramp})`;
  return [key(), bar, element("div", { className: "split" }, ...labels)];
}
