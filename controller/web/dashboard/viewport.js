// Which part of the site is in view. The site is in metres with y up; the screen is in CSS pixels.

const FIT_MARGIN_PX = 28;
const DRAG_THRESHOLD_PX = 4;

const view = {
  x: 0, // the centre, in metres
  y: 0,
  scale: 1, // pixels per metre
  fittedScale: 1,
  spacing: 1, // metres between nodes, were they spread evenly
  width: 0,
  height: 0,
  isFitted: true, // follows the site and the window until the user takes over

  toScreen(x, y) {
    return [this.width / 2 + (x - this.x) * this.scale, this.height / 2 - (y - this.y) * this.scale];
  },

  toSite(left, top) {
    return [this.x + (left - this.width / 2) / this.scale, this.y - (top - this.height / 2) / this.scale];
  },

  shows([left, top], margin = 0) {
    return left > -margin && top > -margin && left < this.width + margin && top < this.height + margin;
  },

  measure(nodes) {
    if (!nodes.length) return;
    const [xs, ys] = [nodes.map((node) => node.x), nodes.map((node) => node.y)];
    const [west, east, south, north] = [xs, ys].flatMap((all) => [Math.min(...all), Math.max(...all)]);
    const least = Math.max(east - west, north - south) / 4 || 20;
    const [wide, high] = [Math.max(east - west, least), Math.max(north - south, least)];
    const room = (pixels) => Math.max(pixels - 2 * FIT_MARGIN_PX, FIT_MARGIN_PX);
    this.spacing = Math.sqrt((wide * high) / nodes.length);
    const rim = this.spacing / 2; // points lie beyond the outermost nodes too
    this.fittedScale = Math.min(room(this.width) / (wide + rim), room(this.height) / (high + rim));
    if (this.isFitted) {
      [this.x, this.y, this.scale] = [(west + east) / 2, (south + north) / 2, this.fittedScale];
    }
  },

  pan(right, down) {
    this.x -= right / this.scale;
    this.y += down / this.scale;
    this.isFitted = false;
  },

  zoom(factor, left = this.width / 2, top = this.height / 2) {
    const anchor = this.toSite(left, top);
    this.scale = clamp(this.scale * factor, this.fittedScale / 4, this.fittedScale * 200);
    const [movedLeft, movedTop] = this.toScreen(...anchor);
    this.pan(left - movedLeft, top - movedTop);
  },

  reveal(x, y) {
    if (!this.shows(this.toScreen(x, y), -20)) [this.x, this.y] = [x, y];
  },

  /** A round length in metres that takes about `pixels`. */
  roundLength(pixels) {
    const metres = pixels / this.scale;
    const decade = 10 ** Math.floor(Math.log10(metres));
    return decade * ([5, 2].find((step) => step * decade <= metres) ?? 1);
  },
};

/** Drag, pinch, wheel and keys move the view. A click, or Enter at the centre, picks a place. */
function steerView(canvas, { onChange, onPick, onHover }) {
  const pointers = new Map();
  let hasDragged = false;

  canvas.onpointerdown = (event) => {
    if (event.button) return;
    canvas.setPointerCapture(event.pointerId);
    hasDragged = pointers.size > 0;
    pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
  };
  canvas.onpointermove = ({ pointerId, offsetX: left, offsetY: top }) => {
    const from = pointers.get(pointerId);
    if (!from) return onHover([left, top]);
    hasDragged ||= distance(from, [left, top]) > DRAG_THRESHOLD_PX;
    if (!hasDragged) return;
    const other = [...pointers.values()].find((each) => each !== from);
    if (other) view.zoom(distance(other, [left, top]) / (distance(other, from) || 1), ...other);
    else view.pan(left - from[0], top - from[1]);
    pointers.set(pointerId, [left, top]);
    onChange();
  };
  canvas.onpointerup = (event) => {
    if (pointers.delete(event.pointerId) && !hasDragged) onPick([event.offsetX, event.offsetY]);
  };
  canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
  canvas.onpointerleave = () => onHover(null);
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    view.zoom(Math.exp(-pixels / 400), event.offsetX, event.offsetY);
    onChange();
  }, { passive: false });

  canvas.onkeydown = (event) => {
    const [step, centre] = [event.shiftKey ? 8 : 40, [view.width / 2, view.height / 2]];
    const action = {
      ArrowLeft: () => view.pan(step, 0),
      ArrowRight: () => view.pan(-step, 0),
      ArrowUp: () => view.pan(0, step),
      ArrowDown: () => view.pan(0, -step),
      "+": () => view.zoom(1.5),
      "=": () => view.zoom(1.5),
      "-": () => view.zoom(1 / 1.5),
      0: () => (view.isFitted = true),
      Enter: () => onPick(centre),
    }[event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
    onChange();
    onHover(centre);
  };
}

const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
