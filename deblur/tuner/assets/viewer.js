// The picture, its divider, and what floats over it.
import { Camera } from "deblur_camera";
import { Hands } from "deblur_hands";
import { Scene, outline, traceGesture, traceLine } from "deblur_scene";

const REPORT_MILLISECONDS = 80;
const DIVIDER_KEYS = { ArrowLeft: -0.05, ArrowDown: -0.05, ArrowRight: 0.05, ArrowUp: 0.05, Home: -1, End: 1 };

export default {
  template: `
    <div class="viewer" :data-state="state" :data-tool="tool" :data-previews="previews" :data-finals="finals">
      <canvas ref="canvas" tabindex="0" role="application"
        aria-label="Picture. Arrows move it, plus and minus zoom, and Enter begins and ends a tool's stroke." />
      <div class="divider" :style="{ left: 100 * divider + '%' }" tabindex="0" role="slider"
        aria-label="Before and after" aria-valuemin="0" aria-valuemax="100" :aria-valuenow="Math.round(100 * divider)"
        @pointerdown="$event.currentTarget.setPointerCapture($event.pointerId)"
        @pointermove="dragDivider" @keydown="nudgeDivider">
        <q-icon name="code" />
      </div>
      <span class="chip before">Before</span>
      <span class="chip after">{{ hasResult ? "After" : "No result" }}</span>
      <span class="chip hint" v-if="hint && hasResult">{{ hint }}</span>
      <div class="chip hint" role="status" v-if="state === 'incomplete'">{{ status }}</div>
      <div class="chip failure" role="alert" v-if="state === 'failed'">{{ status }}</div>
      <div class="chip status" role="status" v-if="state === 'working'">
        <q-circular-progress :indeterminate="!share" :value="share ?? 0" :max="1" size="16px" :thickness="0.3"
          color="primary" track-color="grey-8" />
        {{ status }}
      </div>
      <div class="chip zoom" role="group" aria-label="Zoom">
        <button aria-label="Zoom out" @click="zoomTo(camera.zoom * Math.SQRT1_2)"><q-icon name="remove" /></button>
        <output aria-live="off">{{ percent }}%</output>
        <button aria-label="Zoom in" @click="zoomTo(camera.zoom * Math.SQRT2)"><q-icon name="add" /></button>
        <button @click="fit">Fit</button>
        <button aria-label="Actual pixels" @click="zoomTo(1)">1:1</button>
      </div>
    </div>`,
  props: {
    tool: String,
    hint: String,
    brush: Number,
    marked: Array,
    line: Array,
    bare: Boolean,
    strokes: { type: Array, default: () => [] },
    state: { type: String, default: "working" },
    status: { type: String, default: "Opening" },
    share: Number,
  },
  emits: ["view", "gesture", "undo", "redo"],
  data: () => ({ divider: 0.5, percent: 100, previews: 0, finals: 0 }),
  computed: {
    isBrush() {
      return this.tool === "paint" || this.tool === "erase";
    },
    hasResult() {
      return this.state !== "failed" && this.state !== "incomplete";
    },
  },
  watch: {
    tool() {
      this.hands.gesture = null;
    },
  },
  created() {
    this.camera = new Camera();
    this.scene = new Scene();
  },
  mounted() {
    this.hands = new Hands(this.$refs.canvas, this.camera, this);
    this.observer = new ResizeObserver(this.resize);
    this.observer.observe(this.$el);
    this.resize();
    addEventListener("keydown", this.undoKey);
  },
  updated() {
    this.redraw();
  },
  unmounted() {
    this.observer.disconnect();
    removeEventListener("keydown", this.undoKey);
  },
  methods: {
    async showPage(width, height, overview) {
      if (`${this.camera.image}` !== `${[width, height]}`) this.camera.open([width, height]);
      this.moved();
      await this.scene.showPage(overview);
      this.redraw();
    },
    async showTile(layer, box, address, isFinal) {
      await this.scene.showTile(layer, box, address);
      if (layer === "after") this[isFinal ? "finals" : "previews"] += 1;
      this.redraw();
    },
    dropTiles(layer, boxes) {
      this.scene.dropTiles(layer, boxes);
      this.redraw();
    },
    // A field keeps the browser's own undo of typing; an unfinished stroke is undone first.
    undoKey(event) {
      const step = { z: event.shiftKey ? "redo" : "undo", y: "redo" }[event.key?.toLowerCase()];
      const isTyping = event.target.matches("input:read-write") || document.querySelector("dialog[open]");
      if (!step || !(event.ctrlKey || event.metaKey) || event.altKey || isTyping) return;
      event.preventDefault();
      if (!this.hands.gesture) this.$emit(step);
      this.hands.gesture = null;
      this.redraw();
    },
    resize() {
      const { width, height } = this.$el.getBoundingClientRect();
      const { canvas } = this.$refs;
      this.camera.screen = [width, height].map((side) => Math.max(1, Math.round(side * devicePixelRatio)));
      [canvas.width, canvas.height] = this.camera.screen;
      this.moved();
    },
    fit() {
      this.camera.fit();
      this.moved();
    },
    zoomTo(zoom) {
      this.camera.zoomTo(zoom);
      this.moved();
    },
    dragDivider(event) {
      const { left, width } = this.$el.getBoundingClientRect();
      if (event.currentTarget.hasPointerCapture(event.pointerId)) this.placeDivider((event.clientX - left) / width);
    },
    nudgeDivider(event) {
      if (!(event.key in DIVIDER_KEYS)) return;
      event.preventDefault();
      this.placeDivider(this.divider + DIVIDER_KEYS[event.key]);
    },
    placeDivider(share) {
      this.divider = Math.min(1, Math.max(0, share));
    },
    moved() {
      if (!this.camera.image[0]) return;
      this.percent = Math.round(100 * this.camera.zoom);
      this.redraw();
      this.report ??= setTimeout(() => {
        const { view } = this.camera;
        if (JSON.stringify(view) !== this.reported) this.$emit("view", view);
        [this.reported, this.report] = [JSON.stringify(view), null];
      }, REPORT_MILLISECONDS);
    },
    redraw() {
      this.frame ??= requestAnimationFrame(() => {
        this.frame = null;
        this.draw(this.$refs.canvas.getContext("2d"));
      });
    },
    draw(pen) {
      const { camera, scene, marked, line, isBrush } = this;
      const { gesture, hover, isKeyed } = this.hands;
      const wet = gesture && isBrush ? [{ ...gesture, erases: gesture.tool === "erase" }] : [];
      const tip = isKeyed ? camera.toScreen(camera.centre) : hover;
      scene.draw(pen, camera, this.divider);
      scene.drawPaint(pen, camera, [...(this.bare ? [] : this.strokes), ...wet], isBrush);
      if (marked) outline(pen, (path) => path.rect(...camera.rectangle(marked)));
      if (line) outline(pen, (path) => traceLine(path, camera, line));
      if (gesture) outline(pen, (path) => traceGesture(path, camera, gesture));
      if (tip && (isBrush || (isKeyed && this.tool !== "move"))) {
        outline(pen, (path) => path.arc(...tip, (isBrush ? this.brush : 5) * devicePixelRatio, 0, 2 * Math.PI));
      }
    },
  },
};
