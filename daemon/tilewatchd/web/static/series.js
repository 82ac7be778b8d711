// A pixel's or a zone's series, drawn to the width that the page has.

import { roundDown } from "./dom.js";

const [HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [200, 42, 16, 16, 24];
const DAY = 86400e3;

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function scale(values, from, to, leastSpan) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const margin = Math.max((high - low) * 0.05, leastSpan / 2);
  const map = (value) => from + ((to - from) * (value - low + margin)) / (high - low + 2 * margin);
  return Object.assign(map, { low: low - margin, high: high + margin });
}

function valueAxis(y, width) {
  const step = roundDown((y.high - y.low) / 3);
  const ticks = [];
  for (let count = Math.ceil(y.low / step); count * step <= y.high; count++) {
    const at = y(count * step);
    ticks.push(shape("line", { class: "rule", x1: LEFT, x2: width - RIGHT, y1: at, y2: at }));
    ticks.push(shape("text", { x: LEFT - 6, y: at + 4, "text-anchor": "end" }, +(count * step).toPrecision(6)));
  }
  return ticks;
}

function timeAxis(x, rows, width) {
  const days = (x.high - x.low) / DAY;
  const length = days > 1000 ? 4 : days > 90 ? 7 : 10;
  const labels = [...new Set(rows.map((row) => row.date.slice(0, length)))].filter((each) => Date.parse(each) >= x.low);
  const every = Math.ceil(labels.length / (width / (length * 9 + 20)));
  return labels
    .filter((_, index) => index % every === 0)
    .map((label) => shape("text", { x: x(Date.parse(label)), y: HEIGHT - 6, "text-anchor": "middle" }, label));
}

// The 95% interval, as far as the variable can go.
function interval({ value, sd }, [least, most]) {
  return sd ? [Math.max(value - 1.96 * sd, least), Math.min(value + 1.96 * sd, most)] : [value];
}

function point(row, x, y, r, limits) {
  const cx = x(Date.parse(row.date));
  const title = shape("title", {}, `${row.date}: ${row.value} (${row.origin})`);
  const dot = shape("circle", { class: row.removed ? "removed" : row.origin, cx, cy: y(row.value), r }, title);
  const [y1, y2] = interval(row, limits).map(y);
  const bar = { class: "error", x1: cx, x2: cx, y1, y2 };
  return { bars: row.sd ? [shape("line", bar)] : [], dot };
}

// `date` is the map's, `onset` an alert's, `span` is shaded, and `choose` hears of the date that is clicked.
export function drawSeries(svg, rows, { date, onset, span, choose, limits = [-Infinity, Infinity] }) {
  const known = rows.filter((row) => row.value !== null);
  if (!known.length) return svg.replaceChildren(shape("text", { x: LEFT, y: 40 }, "There is no value here."));
  const width = svg.getBoundingClientRect().width;
  const x = scale([...rows.map((row) => row.date), ...(date ? [date] : [])].map(Date.parse), LEFT, width - RIGHT, DAY);
  const y = scale(known.flatMap((row) => interval(row, limits)), HEIGHT - BOTTOM, TOP, 0.001);
  const trend = rows.filter((row) => Number.isFinite(row.trend)).map((row) => [x(Date.parse(row.date)), y(row.trend)]);
  const now = date ? [x(Date.parse(date))] : [];
  const points = known.map((row) => point(row, x, y, width < 600 ? 1.8 : 2.6, limits));
  const began = onset ? [x(Date.parse(onset))] : [];
  const [left, right] = (span ?? []).map((day) => x(Math.min(Math.max(Date.parse(day), x.low), x.high)));
  const shade = span ? [shape("rect", { class: "span", x: left, width: right - left, y: TOP, height: HEIGHT - BOTTOM - TOP })] : [];
  svg.onclick = (event) => {
    const away = (row) => Math.abs(x(Date.parse(row.date)) - event.clientX + svg.getBoundingClientRect().left);
    choose(rows.reduce((best, row) => (away(row) < away(best) ? row : best)).date);
  };
  svg.replaceChildren(
    ...shade,
    ...valueAxis(y, width),
    ...timeAxis(x, rows, width),
    ...points.flatMap((each) => each.bars),
    ...now.map((at) => shape("line", { class: "now", x1: at, x2: at, y1: TOP, y2: HEIGHT - BOTTOM })),
    ...began.map((at) => shape("line", { class: "onset", x1: at, x2: at, y1: TOP, y2: HEIGHT - BOTTOM })),
    ...began.map((at) => shape("text", { class: "onset", x: at, y: TOP - 4, "text-anchor": "middle" }, "alert")),
    shape("polyline", { class: "trend", points: trend.join(" ") }),
    ...points.map((each) => each.dot),
  );
}
