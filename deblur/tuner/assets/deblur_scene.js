// The tiles that the server has sent, and how they and the user's marks are drawn.
const ACCENT = "#f2b544";
const BAR = 6; // Half its length, in CSS pixels.
const PAINT = "#ff4d6d";
const BLOCKS_FROM = 3; // Below this zoom, pixels of unequal sizes would look like jagged edges.
const [WET_PAINT, DRY_PAINT] = [0.35, 0.2]; // Its opacity with a brush in hand, and without.

async function decoded(address) {
  const picture = new Image();
  picture.src = address;
  await picture.decode();
  return picture;
}

export class Scene {
  overview = {};
  layers = { before: new Map(), after: new Map() };
  paint = document.createElement("canvas");

  async showPage(address) {
    Object.values(this.layers).forEach((tiles) => tiles.clear());
    await this.load(this.overview, address);
  }

  async showTile(layer, box, address) {
    const tiles = this.layers[layer];
    if (!tiles.has(`${box}`)) tiles.set(`${box}`, { box });
    await this.load(tiles.get(`${box}`), address);
  }

  dropTiles(layer, boxes) {
    boxes.forEach((box) => this.layers[layer].delete(`${box}`));
  }

  // The old picture stays until the new one is decoded, and a slow one never hides a later one.
  async load(slot, address) {
    const turn = (slot.turn = (slot.turn ?? 0) + 1);
    const picture = await decoded(address);
    if (turn === slot.turn) slot.picture = picture;
  }

  draw(pen, camera, divider) {
    const [width, height] = camera.screen;
    pen.clearRect(0, 0, width, height);
    if (this.overview.picture) pen.drawImage(this.overview.picture, ...camera.rectangle([0, 0, ...camera.image]));
    pen.imageSmoothingEnabled = camera.zoom < BLOCKS_FROM && !Number.isInteger(camera.zoom);
    pen.imageSmoothingQuality = "high";
    this.drawLayer(pen, camera, "before");
    pen.save();
    pen.beginPath();
    pen.rect(Math.round(divider * width), 0, width, height);
    pen.clip();
    this.drawLayer(pen, camera, "after");
    pen.restore();
  }

  drawLayer(pen, camera, layer) {
    for (const { box, picture } of this.layers[layer].values()) {
      if (picture) pen.drawImage(picture, ...camera.rectangle(box));
    }
  }

  drawPaint(pen, camera, strokes, isBrush) {
    if (!strokes.length) return;
    [this.paint.width, this.paint.height] = camera.screen;
    const brush = this.paint.getContext("2d");
    brush.rect(...camera.rectangle([0, 0, ...camera.image]));
    brush.clip();
    Object.assign(brush, { lineCap: "round", lineJoin: "round", strokeStyle: PAINT });
    for (const { points, radius, erases } of strokes) {
      brush.globalCompositeOperation = erases ? "destination-out" : "source-over";
      brush.lineWidth = 2 * radius * camera.zoom;
      brush.beginPath();
      const [x, y] = camera.toScreen(points[0]);
      brush.moveTo(x - 0.01, y); // A path of no length leaves no dot.
      points.forEach((point) => brush.lineTo(...camera.toScreen(point)));
      brush.stroke();
    }
    pen.globalAlpha = isBrush ? WET_PAINT : DRY_PAINT;
    pen.drawImage(this.paint, 0, 0);
    pen.globalAlpha = 1;
  }
}

// A dark rim keeps a mark visible on any picture.
export function outline(pen, trace) {
  const path = new Path2D();
  trace(path);
  for (const [strokeStyle, width] of [["#000a", 3.5], [ACCENT, 1.5]]) {
    Object.assign(pen, { strokeStyle, lineWidth: width * devicePixelRatio }).stroke(path);
  }
}

export function traceGesture(path, camera, { tool, points }) {
  const [[x, y], [toX, toY]] = [points[0], points.at(-1)].map((point) => camera.toScreen(point));
  const reach = Math.max(Math.abs(toX - x), Math.abs(toY - y));
  if (tool === "area") path.rect(x, y, toX - x, toY - y);
  if (tool === "light") path.rect(x - reach, y - reach, 2 * reach, 2 * reach);
  if (tool === "line") traceLine(path, camera, [points[0], points.at(-1)]);
}

// Bars cross its ends, so that even a short one shows its length and angle.
export function traceLine(path, camera, ends) {
  const [[x, y], [toX, toY]] = ends.map((point) => camera.toScreen(point));
  const angle = Math.atan2(toY - y, toX - x);
  const [barX, barY] = [-Math.sin(angle), Math.cos(angle)].map((part) => part * BAR * devicePixelRatio);
  path.moveTo(x, y);
  path.lineTo(toX, toY);
  for (const [endX, endY] of [[x, y], [toX, toY]]) {
    path.moveTo(endX - barX, endY - barY);
    path.lineTo(endX + barX, endY + barY);
  }
}
