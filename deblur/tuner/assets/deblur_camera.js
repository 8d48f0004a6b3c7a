// Which part of the image is on the screen. A zoom of 1 gives each pixel one of the screen's own.
const MOST_ZOOM = 32;
const MARGIN = 0.96;

const within = (value, low, high) => Math.min(high, Math.max(low, value));

export class Camera {
  image = [0, 0];
  screen = [1, 1];
  centre = [0, 0];
  zoom = 1;

  get fitting() {
    return MARGIN * Math.min(...this.screen.map((side, axis) => side / this.image[axis]));
  }

  // Sharpness cannot be judged on a much reduced image, so a large one opens at actual pixels.
  open(image) {
    this.image = image;
    this.fit();
    this.zoom = this.fitting < 0.5 ? 1 : this.fitting < 1 ? this.fitting : Math.min(4, Math.floor(this.fitting));
  }

  fit() {
    this.centre = this.image.map((side) => side / 2);
    this.zoom = Math.min(MOST_ZOOM, this.fitting);
  }

  zoomTo(zoom, pivot = this.screen.map((side) => side / 2)) {
    const held = this.toImage(pivot);
    this.zoom = within(zoom, Math.min(1, this.fitting / 2), MOST_ZOOM);
    this.pan(this.toScreen(held).map((place, axis) => pivot[axis] - place));
  }

  pan(shift) {
    this.centre = this.inside(this.centre.map((place, axis) => place - shift[axis] / this.zoom));
  }

  inside(point) {
    return point.map((place, axis) => within(place, 0, this.image[axis]));
  }

  toScreen(point) {
    return point.map((place, axis) => (place - this.centre[axis]) * this.zoom + this.screen[axis] / 2);
  }

  toImage(point) {
    return point.map((place, axis) => (place - this.screen[axis] / 2) / this.zoom + this.centre[axis]);
  }

  // On whole pixels, so that neighbouring tiles meet without a line.
  rectangle([left, top, width, height]) {
    const [x, y] = this.toScreen([left, top]).map(Math.round);
    const [right, bottom] = this.toScreen([left + width, top + height]).map(Math.round);
    return [x, y, right - x, bottom - y];
  }

  get view() {
    const [left, top] = this.inside(this.toImage([0, 0])).map(Math.floor);
    const [right, bottom] = this.inside(this.toImage(this.screen)).map(Math.ceil);
    const reduction = 2 ** within(Math.floor(-Math.log2(this.zoom)), 0, 6);
    return { view: [left, top, right - left, bottom - top], reduction };
  }
}
