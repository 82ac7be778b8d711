// The map's canvas: the base map, one layer's pixels, the outlines and the scale.

import { Camera } from "./camera.js";
import { address, byId, getJson, roundDown } from "./dom.js";

const [INK, YELLOW, PINK, CYAN, GREY, OUTSIDE] = ["#17242f", "#ffe14d", "#ff7ab3", "#5fd7ff", "#b8c0c7", "#2c3944"];
const REST = 200; // milliseconds without a move, after which finer pixels and the base map are asked for
const WIDEST_ON_BASE = 16; // times the tile's size: enough to see the nearest town

const meets = (a, b) => a[0] < b[2] && b[0] < a[2] && a[1] < b[3] && b[1] < a[3];

// Loads one picture at a time, so that a dragged slider cannot queue hundreds. The last stays up meanwhile.
class Sheet {
  constructor(onChange) {
    this.onChange = onChange;
  }

  async show(url, box) {
    this.wanted = { url, box };
    if (this.busy || url === this.shown?.url) return;
    this.busy = true;
    const image = url && Object.assign(new Image(), { src: url });
    const loaded = image && (await image.decode().then(() => true, () => false));
    Object.assign(this, { busy: false, shown: { url, box, image: loaded ? image : null } });
    this.show(this.wanted.url, this.wanted.box);
    this.onChange();
  }
}

export class TileMap {
  constructor(tile, focus, { onPick, onRest }) {
    Object.assign(this, { tile, focus, onRest, canvas: byId("map").querySelector("canvas"), squares: [], bases: new Map() });
    this.context = this.canvas.getContext("2d");
    this.based = byId("map").classList.contains("based");
    [this.overview, this.detail] = [new Sheet(() => this.draw()), new Sheet(() => this.draw())];
    for (const each of [...tile.alerts, ...tile.zones]) each.shape = new Path2D(each.path);
    const onMove = () => this.#moved();
    this.camera = new Camera(this.canvas, tile.grid, this.based ? WIDEST_ON_BASE : 1, { onMove, onPick });
    byId("zoom-in").onclick = () => this.camera.move([0, 0], 2);
    byId("zoom-out").onclick = () => this.camera.move([0, 0], 0.5);
    byId("zoom-all").onclick = () => this.camera.fit(this.camera.whole);
    for (const each of document.querySelectorAll(".switches input")) each.addEventListener("change", () => this.draw());
    new ResizeObserver(() => this.camera.move([0, 0])).observe(this.canvas);
  }

  // `url` is of the whole tile, thinned if it is large.
  show(url) {
    this.url = url;
    this.overview.show(url, this.camera.whole);
    this.detail.show(null);
    this.#moved();
  }

  // Those of these outlines that hold a place.
  holding(outlines, [x, y]) {
    this.context.resetTransform();
    return outlines.filter((e) => meets(e.box, [x, y, x, y]) && this.context.isPointInPath(e.shape, x, y, "evenodd"));
  }

  draw() {
    this.frame ||= requestAnimationFrame(() => {
      this.frame = 0;
      this.#paint();
    });
  }

  #moved() {
    clearTimeout(this.resting);
    this.resting = setTimeout(() => this.#rested(), REST);
    this.draw();
  }

  async #rested() {
    this.onRest();
    const { window, whole, zoom } = this.camera;
    const part = window.map((at, side) => Math.min(Math.max(at, 0), whole[2 + (side % 2)]));
    const thinned = Math.max(...whole) > this.tile.longest_side && `${part}` !== `${whole}`;
    this.detail.show(thinned && this.url ? `${this.url}&window=${part}` : null, part);
    if (!this.based) return;
    const asked = (this.asked = address("pictures/tiles", "/base.json", { window, magnification: zoom }));
    const squares = await getJson(asked).catch(() => []);
    if (asked !== this.asked) return;
    // Public base maps serve only those who say which site asks.
    const load = (src) => Object.assign(new Image(), { referrerPolicy: "strict-origin", onload: () => this.draw(), src });
    this.bases = new Map(squares.map(({ url }) => [url, this.bases.get(url) ?? load(url)]));
    this.squares = squares;
    this.draw();
  }

  #paint() {
    const { canvas, context, camera } = this;
    [canvas.width, canvas.height] = camera.size.map((each) => Math.round(each * devicePixelRatio));
    context.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(context, { fillStyle: OUTSIDE }).fillRect(0, 0, ...camera.size);
    this.#paintBase();
    this.#paintPixels();
    const inView = (outlines, name) => (byId(name).checked ? outlines.filter((e) => meets(e.box, camera.window)) : []);
    const [zones, alerts] = [inView(this.tile.zones, "show-zones"), inView(this.tile.alerts, "show-alerts")];
    const [chosen, others] = [true, false].map((is) => alerts.filter((each) => (each.id === this.focus) === is));
    this.#stroke(zones, "#fff", 1.2, [6, 4]);
    this.#stroke(others.filter((each) => each.list === "false"), GREY, 1);
    for (const [direction, colour] of [["rising", CYAN], ["falling", PINK]]) {
      const own = others.filter((each) => each.list !== "false" && each.direction === direction);
      this.#stroke(own, colour, this.focus ? 1.2 : 1.5);
    }
    this.#stroke(this.tile.zones.filter((each) => each.name === this.place?.zone), "#fff", 3);
    this.#stroke(chosen, YELLOW, 2.5);
    this.#name(zones);
    if (this.place && !this.place.zone) this.#ring(camera.point([this.place.column + 0.5, this.place.row + 0.5]));

    // On a tall tile, a pixel's width on the ground changes with its row.
    const { pixel_widths: widths, rows } = this.tile.grid;
    const metres = widths[Math.round((camera.centre[1] / rows) * (widths.length - 1))] / camera.scale[0];
    const bar = roundDown(140 * metres);
    byId("scale").textContent = bar < 1000 ? `${bar} m` : `${bar / 1000} km`;
    byId("scale").style.width = `${bar / metres}px`;
    const { busy, shown } = this.overview;
    const notice = !this.url ? "There is no map yet" : busy ? "Loading…" : shown?.image ? "" : "This map did not load";
    Object.assign(byId("notice"), { textContent: notice, hidden: !notice });
    // For whoever drives the page, since a canvas does not tell what it shows.
    Object.assign(canvas.dataset, { window: camera.window, shown: shown?.image ? shown.url : "" });
  }

  #paintBase() {
    for (const { url, corners } of this.squares.filter((each) => this.bases.get(each.url).naturalWidth)) {
      const [[x, y], east, south] = corners.map((each) => this.camera.point(each));
      this.context.save();
      this.context.transform(east[0] - x, east[1] - y, south[0] - x, south[1] - y, x, y);
      this.context.drawImage(this.bases.get(url), 0, 0, 1.004, 1.004); // a pixel of overlap hides the seams
      this.context.restore();
    }
  }

  #paintPixels() {
    const { context, camera } = this;
    const frame = (box) => {
      const [[left, top], [right, bottom]] = [camera.point(box.slice(0, 2)), camera.point(box.slice(2))];
      return [left, top, right - left, bottom - top];
    };
    const [overview, detail] = [this.overview.shown, this.detail.shown];
    const finer = detail?.image && detail.url.startsWith(`${overview?.url}&`);
    // The hatching behind the canvas means "no value", so it should show only inside the tile.
    if (!byId("see-through")?.checked) context.clearRect(...frame(camera.whole));
    context.save();
    context.imageSmoothingEnabled = false;
    context.globalAlpha = byId("see-through")?.checked ? 0.45 : 1;
    if (finer) context.drawImage(detail.image, ...frame(detail.box));
    const rest = new Path2D();
    for (const box of finer ? [camera.whole, detail.box] : [camera.whole]) rest.rect(...frame(box));
    context.clip(rest, "evenodd");
    if (overview?.image) context.drawImage(overview.image, ...frame(overview.box));
    context.restore();
  }

  // On a dark edge, so that a line shows on any colour.
  #stroke(outlines, colour, width, dashes = []) {
    const [context, path] = [this.context, new Path2D()];
    const matrix = new DOMMatrix().translate(...this.camera.point([0, 0])).scale(...this.camera.scale);
    for (const each of outlines) path.addPath(each.shape, matrix);
    for (const [strokeStyle, lineWidth, own] of [[`${INK}66`, width + 1.5, []], [colour, width, dashes]]) {
      Object.assign(context, { strokeStyle, lineWidth, lineJoin: "round" }).setLineDash(own);
      context.stroke(path);
    }
  }

  // Only where the name fits in its zone.
  #name(zones) {
    const { context, camera } = this;
    Object.assign(context, { font: "600 12px system-ui, sans-serif", textAlign: "center", fillStyle: "#fff" });
    Object.assign(context, { strokeStyle: INK, lineWidth: 3 }).setLineDash([]);
    for (const { name, box, inside } of zones) {
      const [width, height] = [0, 1].map((axis) => (box[axis + 2] - box[axis]) * camera.scale[axis]);
      if (height < 40 || width < 40 || context.measureText(name).width > width * 0.8) continue;
      context.strokeText(name, ...camera.point(inside));
      context.fillText(name, ...camera.point(inside));
    }
  }

  #ring([x, y]) {
    for (const [strokeStyle, lineWidth] of [[INK, 5], ["#fff", 2.5]]) {
      Object.assign(this.context, { strokeStyle, lineWidth }).beginPath();
      this.context.arc(x, y, Math.max(8, this.camera.zoom * 0.7), 0, 2 * Math.PI);
      this.context.stroke();
    }
  }
}
