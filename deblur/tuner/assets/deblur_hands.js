// Pointers, the wheel and the keys, as moves of the camera and as gestures of a tool.
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const ZOOMS = { "+": Math.SQRT2, "=": Math.SQRT2, "-": Math.SQRT1_2 };
const [STEP, FINE_STEP] = [48, 4];
const WHEEL_RATE = 0.002;
const SLIP = { mouse: 6, pen: 8, touch: 12 }; // CSS pixels that a pointer may travel in a click.

const gap = ([a, b]) => Math.hypot(a[0] - b[0], a[1] - b[1]);
const middle = (points) => [0, 1].map((axis) => points.reduce((sum, p) => sum + p[axis], 0) / points.length);

export class Hands {
  pointers = new Map();
  gesture = null;
  hover = null;
  isKeyed = false;

  constructor(canvas, camera, viewer) {
    Object.assign(this, { canvas, camera, viewer });
    const handlers = {
      pointerdown: this.press,
      pointermove: this.move,
      pointerup: this.release,
      pointercancel: this.abandon,
      pointerleave: () => (this.hover = null),
      wheel: this.wheel,
      keydown: this.key,
      focus: () => (this.isKeyed = canvas.matches(":focus-visible")),
      blur: () => Object.assign(this, { isKeyed: false, gesture: null }),
      contextmenu: (event) => event.preventDefault(),
    };
    for (const [name, handle] of Object.entries(handlers)) {
      const listener = (event) => {
        handle.call(this, event);
        viewer.moved();
      };
      canvas.addEventListener(name, listener, { passive: false });
    }
  }

  place(event) {
    const { left, top } = this.canvas.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top].map((value) => value * devicePixelRatio);
  }

  press(event) {
    this.canvas.setPointerCapture(event.pointerId);
    this.pointers.set(event.pointerId, this.place(event));
    this.gesture = null;
    this.isKeyed = false;
    const isPlain = this.pointers.size === 1 && event.button === 0 && !event.shiftKey;
    if (isPlain) this.begin(this.camera.toImage(this.place(event)));
  }

  move(event) {
    const { camera, pointers } = this;
    this.hover = this.place(event);
    if (!pointers.has(event.pointerId)) return;
    const before = [...pointers.values()];
    const after = [...pointers.set(event.pointerId, this.hover).values()];
    if (this.gesture) return this.extend(camera.toImage(this.hover));
    camera.pan(middle(after).map((place, axis) => place - middle(before)[axis]));
    if (after.length > 1 && gap(before)) camera.zoomTo((camera.zoom * gap(after)) / gap(before), middle(after));
  }

  release(event) {
    if (!this.pointers.delete(event.pointerId) || !this.gesture) return;
    const { points } = this.gesture;
    const ends = [points[0], points.at(-1)].map((point) => this.camera.toScreen(point));
    const isClick = gap(ends) <= (SLIP[event.pointerType] ?? SLIP.mouse) * devicePixelRatio;
    if (isClick && !this.viewer.isBrush) points.length = 1;
    this.finish();
  }

  abandon(event) {
    this.pointers.delete(event.pointerId);
    this.gesture = null;
  }

  wheel(event) {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    this.camera.zoomTo(this.camera.zoom * Math.exp(-pixels * WHEEL_RATE), this.place(event));
  }

  // With the keys, a tool works at the middle of the view, and the picture moves beneath it.
  key(event) {
    const { camera } = this;
    const { key } = event;
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (key in ARROWS) {
      camera.pan(ARROWS[key].map((way) => way * devicePixelRatio * (event.shiftKey ? FINE_STEP : STEP)));
      if (this.gesture) this.extend(camera.centre);
    } else if (key in ZOOMS) camera.zoomTo(camera.zoom * ZOOMS[key]);
    else if (key === "0") camera.fit();
    else if (key === "1") camera.zoomTo(1);
    else if (key === "Escape") this.gesture = null;
    else if (key === "Enter" && event.repeat) return;
    else if (key === "Enter" && this.gesture) this.finish();
    else if (key === "Enter") this.begin(camera.centre);
    else return;
    this.isKeyed = true;
    event.preventDefault();
  }

  begin(point) {
    const { tool, brush } = this.viewer;
    if (tool === "move") return;
    this.gesture = { tool, points: [], radius: (brush * devicePixelRatio) / this.camera.zoom };
    this.extend(point);
  }

  extend(point) {
    this.gesture.points.push(point.map((place) => Math.round(place * 10) / 10));
  }

  finish() {
    this.viewer.$emit("gesture", { ...this.gesture, size: this.camera.image });
    this.gesture = null;
  }
}
