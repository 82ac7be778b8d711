// Which part of a tile a canvas shows, and the mouse, fingers and keys that move it.
// A place is [column, row] on the tile's own grid, and a point is [x, y] on the canvas.

const LARGEST_PIXEL = 64; // points: beyond this there is nothing more to see
const SLIP = 6; // points that a finger may move and still have tapped
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export class Camera {
  // `widest` is how many times the tile's size the view may span.
  constructor(canvas, grid, widest, { onMove, onPick }) {
    Object.assign(this, { canvas, grid, widest, onMove, onPick });
    this.stretch = grid.pixel_metres[0] / grid.pixel_metres[1]; // a pixel in degrees is not square
    this.whole = [0, 0, grid.columns, grid.rows];
    this.centre = [grid.columns / 2, grid.rows / 2];
    this.zoom = this.#zoomFor(this.whole); // points to a row
    this.#listen();
  }

  get size() {
    return [this.canvas.clientWidth, this.canvas.clientHeight];
  }

  get scale() {
    return [this.zoom * this.stretch, this.zoom];
  }

  // Left, top, right and bottom, in whole pixels.
  get window() {
    return [...this.place([0, 0]).map(Math.floor), ...this.place(this.size).map(Math.ceil)];
  }

  // The middle, and the rows across the shorter side, which mean the same on any screen.
  get view() {
    return [...this.centre, Math.min(...this.size) / this.zoom];
  }

  set view([column, row, rows]) {
    this.zoom = this.#allowed(Math.min(...this.size) / rows);
    this.centre = [column, row];
    this.move([0, 0]);
  }

  place(point) {
    return point.map((at, axis) => this.centre[axis] + (at - this.size[axis] / 2) / this.scale[axis]);
  }

  point(place) {
    return place.map((at, axis) => (at - this.centre[axis]) * this.scale[axis] + this.size[axis] / 2);
  }

  fit([left, top, right, bottom]) {
    this.zoom = this.#allowed(this.#zoomFor([left, top, right, bottom]));
    this.centre = [(left + right) / 2, (top + bottom) / 2];
    this.move([0, 0]);
  }

  // Slides the map by `shift`, and magnifies it about a point. Unless there is a base map, it stays in view.
  move(shift, factor = 1, about = this.size.map((each) => each / 2)) {
    const held = this.place(about.map((at, axis) => at - shift[axis]));
    this.zoom = this.#allowed(this.zoom * factor);
    this.centre = held.map((at, axis) => {
      const [count, half] = [this.whole[axis + 2], this.size[axis] / 2 / this.scale[axis]];
      const edge = this.widest > 1 ? 0 : Math.min(half, count / 2);
      return clamp(at - (about[axis] - this.size[axis] / 2) / this.scale[axis], edge, count - edge);
    });
    this.onMove();
  }

  #zoomFor([left, top, right, bottom]) {
    return Math.min(this.size[0] / ((right - left) * this.stretch), this.size[1] / (bottom - top));
  }

  #allowed(zoom) {
    const whole = this.#zoomFor(this.whole);
    return clamp(zoom, whole / this.widest, Math.max(LARGEST_PIXEL, 2 * whole));
  }

  #listen() {
    const [canvas, fingers] = [this.canvas, new Map()];
    const at = (event) => [event.offsetX, event.offsetY];
    const grip = () => {
      const [a, b = a] = fingers.values();
      return { middle: [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2], span: Math.hypot(a[0] - b[0], a[1] - b[1]) || 1 };
    };
    let tap = null;
    canvas.onpointerdown = (event) => {
      if (event.button) return;
      canvas.setPointerCapture(event.pointerId);
      fingers.set(event.pointerId, at(event));
      tap = fingers.size === 1 ? at(event) : null;
    };
    canvas.onpointermove = (event) => {
      if (!fingers.has(event.pointerId)) return;
      if (tap && Math.hypot(event.offsetX - tap[0], event.offsetY - tap[1]) < SLIP) return;
      const before = grip();
      fingers.set(event.pointerId, at(event));
      const { middle, span } = grip();
      tap = null;
      this.move(middle.map((each, axis) => each - before.middle[axis]), span / before.span, middle);
    };
    canvas.onpointerup = canvas.onpointercancel = (event) => {
      if (fingers.delete(event.pointerId) && tap && event.type === "pointerup") this.onPick(this.place(tap));
      tap = null;
    };
    canvas.ondblclick = (event) => this.move([0, 0], 2, at(event));
    canvas.onwheel = (event) => {
      // Until the map has been clicked, the wheel scrolls the page past it. A touchpad's pinch holds Ctrl.
      if (document.activeElement !== canvas && !event.ctrlKey) return;
      event.preventDefault();
      const steps = clamp(event.deltaY / (event.deltaMode ? 3 : event.ctrlKey ? 30 : 100), -1, 1);
      this.move([0, 0], 1.4 ** -steps, at(event));
    };
    canvas.onkeydown = (event) => {
      if (event.ctrlKey || event.metaKey || event.altKey) return;
      if (event.key in ARROWS) this.move(ARROWS[event.key].map((each) => 60 * each));
      else if (["+", "=", "-"].includes(event.key)) this.move([0, 0], event.key === "-" ? 0.5 : 2);
      else if (event.key === "Enter") this.onPick(this.centre);
      else return;
      event.preventDefault();
    };
  }
}
