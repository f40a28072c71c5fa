// The map's symbols, which the legend draws too. Each has its own shape as well as its colour.

const INKS = "ground grid line edge text muted accent good warn bad lease move".split(" ");
const ink = {};

/** A canvas cannot read `light-dark()`, so an element resolves each colour. */
function readInks() {
  const probe = document.body.appendChild(h("span"));
  for (const name of INKS) {
    probe.style.color = `var(--${name})`;
    ink[name] = getComputedStyle(probe).color;
  }
  probe.remove();
}

/** A cleared context that draws in CSS pixels at the screen's resolution. */
function penOf(canvas, width, height) {
  [canvas.width, canvas.height] = [width, height].map((size) => Math.round(size * devicePixelRatio));
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.lineJoin = "round";
  pen.font = `11px ${getComputedStyle(document.body).fontFamily}`;
  pen.textBaseline = "middle";
  return pen;
}

function paint(pen, { fill, stroke, width = 1, dash = [] }) {
  if (fill) {
    pen.fillStyle = fill;
    pen.fill();
  }
  if (stroke) {
    [pen.strokeStyle, pen.lineWidth] = [stroke, width];
    pen.setLineDash(dash);
    pen.stroke();
  }
}

function drawLine(pen, corners, style) {
  pen.beginPath();
  for (const corner of corners) pen.lineTo(...corner);
  paint(pen, style);
}

function drawShape(pen, [x, y], size, corners, style) {
  pen.beginPath();
  for (const [right, down] of corners) pen.lineTo(x + right * size, y + down * size);
  pen.closePath();
  paint(pen, style);
}

/** `share` of a circle, clockwise from the top. */
function drawRing(pen, [x, y], radius, style, share = 1) {
  pen.beginPath();
  pen.arc(x, y, radius, -Math.PI / 2, (2 * share - 0.5) * Math.PI);
  paint(pen, style);
}

const SQUARE = [[-1, -1], [1, -1], [1, 1], [-1, 1]];
const DIAMOND = [[0, -1], [1, 0], [0, 1], [-1, 0]];
const TRIANGLE = [[0, -1.1], [1.1, 0.9], [-1.1, 0.9]];

function drawCross(pen, [x, y], size, style) {
  drawLine(pen, [[x - size, y - size], [x + size, y + size]], style);
  drawLine(pen, [[x - size, y + size], [x + size, y - size]], style);
}

function drawMoon(pen, [x, y], radius, fill) {
  pen.beginPath();
  pen.arc(x, y, radius, 0.3 * Math.PI, 1.7 * Math.PI);
  pen.arc(x + radius * 0.59, y, radius * 0.81, 1.5 * Math.PI, 0.5 * Math.PI, true);
  paint(pen, { fill });
}

/** `share` is the battery's, or null on mains. */
function drawNode(pen, at, radius, kind, share) {
  const [x, y] = at;
  const [width, bold] = [Math.max(radius * 0.3, 1.1), Math.max(radius, 3)];
  if (kind === "offline") {
    drawRing(pen, at, bold, { fill: ink.ground });
    drawCross(pen, at, bold * 0.75, { stroke: ink.bad, width: 0.6 + width * 1.1 });
  } else if (kind === "drained" || kind === "held") {
    drawRing(pen, at, bold, { fill: ink.ground });
    for (const left of [x - bold * 0.4, x + bold * 0.4]) {
      drawLine(pen, [[left, y - bold * 0.8], [left, y + bold * 0.8]], { stroke: ink.warn, width: bold * 0.45 });
    }
  } else if (kind === "no route") {
    drawRing(pen, at, bold, { fill: ink.ground, stroke: ink.warn, width, dash: [2, 2] });
  } else if (kind === "missed") {
    drawRing(pen, at, bold, { fill: ink.ground });
    drawMoon(pen, at, bold * 1.1, ink.warn);
  } else if (kind === "sink") {
    drawShape(pen, at, radius * 0.9 + 1, SQUARE, { fill: ink.text, stroke: ink.ground });
  } else {
    const isShort = share !== null && share < LOW_BATTERY;
    const colour = isShort ? ink.warn : ink.good;
    drawRing(pen, at, radius, { fill: ink.ground, stroke: ink.line, width });
    // Sleeping nodes recede where there are too many to tell their rings apart.
    const stroke = share === null || (radius < 4 && kind !== "awake" && !isShort) ? ink.edge : colour;
    drawRing(pen, at, radius, { stroke, width }, share ?? 1);
    if (kind === "awake") drawRing(pen, at, radius * 0.52, { fill: colour });
    if (kind === "asleep" && state.hasCheckIns) drawMoon(pen, at, radius * 0.62, ink.text);
    if (isShort) drawShape(pen, [x + radius, y - radius], 3.5, TRIANGLE, { fill: ink.warn });
  }
}

/** Goes behind the node, whose own symbol still says how it is. */
function drawIpFrame(pen, at, radius) {
  drawShape(pen, at, radius * 1.15 + 2, SQUARE, { fill: ink.ground, stroke: ink.text, width: 1.2 });
}

/** Width is airtime, and gaps are lost frames. */
function drawLink(pen, from, to, { airtime = 0, link_quality: quality = null }, weight = 1) {
  const [isBusy, isWeak, isFair] = [airtime >= BUSY_AIRTIME, grade(quality) === "weak", grade(quality) === "fair"];
  const idle = isFair ? ink.muted : ink.edge;
  const stroke = isWeak ? ink.bad : isBusy ? ink.warn : airtime > 0 ? ink.accent : idle;
  const width = Math.max(airtime > 0 ? (1.2 + 4.5 * airtime) * weight : 1, isWeak ? 2 : isFair ? 1.4 : 0);
  pen.globalAlpha = isWeak ? 1 : isBusy || isFair ? 0.9 : airtime > 0 ? 0.5 : 0.8;
  drawLine(pen, [from, to], { stroke, width, dash: isWeak ? [2, 4] : isFair ? [8, 4] : [] });
  pen.globalAlpha = 1;
}

function drawPoint(pen, at, size, host) {
  if (host) drawLine(pen, [at, host], { stroke: ink.lease, width: 1.4, dash: [2, 2] });
  const style = host ? { fill: ink.lease, stroke: ink.ground } : { stroke: ink.bad, width: 2 };
  drawShape(pen, at, size, DIAMOND, style);
}

function drawReservedPoint(pen, at, size, host) {
  if (host) drawLine(pen, [at, host], { stroke: ink.lease, dash: [1, 4] });
  drawShape(pen, at, size, DIAMOND, { stroke: host ? ink.lease : ink.bad, width: 1.5, dash: [2, 2] });
}

function drawPin(pen, at, text, isBlocked) {
  drawRing(pen, at, 8, { fill: isBlocked ? ink.bad : ink.text, stroke: ink.ground, width: 2 });
  [pen.fillStyle, pen.textAlign] = [ink.ground, "center"];
  pen.fillText(text, at[0], at[1] + 0.5);
  pen.textAlign = "left";
}

/** The corners of a curve between two symbols, or of the first `progress` of it. */
function bow([x0, y0], [x1, y1], gap, progress = 1) {
  const bend = [(x0 + x1) / 2 + (y1 - y0) * 0.3, (y0 + y1) / 2 - (x1 - x0) * 0.3];
  const along = (t) => [[x0, bend[0], x1], [y0, bend[1], y1]].map(
    ([start, middle, end]) => (1 - t) ** 2 * start + 2 * t * (1 - t) * middle + t * t * end);
  const skip = Math.min(gap / (distance([x0, y0], [x1, y1]) || 1), 0.25);
  return Array.from({ length: 17 }, (_, n) => along(skip + ((1 - 2 * skip) * progress * n) / 16));
}

/** Bowed, so that it cannot be taken for a link. */
function drawArrow(pen, from, to, { gap = 0, progress = 1, dash = [] } = {}) {
  const corners = bow(from, to, gap, progress);
  drawLine(pen, corners, { stroke: ink.move, width: 2, dash });
  const [before, tip] = corners.slice(-2);
  const heading = Math.atan2(tip[1] - before[1], tip[0] - before[0]);
  const head = [0, 2.4, -2.4].map((turn) => [Math.cos(heading + turn), Math.sin(heading + turn)]);
  drawShape(pen, tip, 5, head, { fill: ink.move });
}

function drawLegend({ hasIp, isMeasured, hasCheckIns }) {
  const [at, west, east] = [[11, 10], [1, 10], [21, 10]];
  const node = (kind, share) => (pen) => drawNode(pen, at, 5.5, kind, share);
  const link = (figures) => (pen) => drawLink(pen, west, east, figures);
  const entries = {
    sink: node("sink"),
    awake: node("awake", 1),
    ...(hasCheckIns && { idle: node("idle", 1) }),
    asleep: node("asleep", 1),
    ...(hasCheckIns && { "missed a check-in": node("missed") }),
    "ring: battery left": node("idle", 0.6),
    low: node("idle", 0.15),
    offline: node("offline"),
    "drained or held": node("drained"),
    "no route": node("no route"),
    ...(hasIp && {
      "on IP": (pen) => {
        drawIpFrame(pen, at, 5);
        drawNode(pen, at, 5, "idle", 1);
      },
    }),
    "idle link": link({}),
    "width: airtime": link({ airtime: 0.4 }),
    ...(isMeasured && {
      [`quality under ${percent(GOOD_QUALITY)}`]: link({ link_quality: WEAK_QUALITY }),
      [`weak: under ${percent(WEAK_QUALITY)}`]: link({ link_quality: 0 }),
    }),
    "point, to its host": (pen) => drawPoint(pen, [6, 10], 5, east),
    "no host": (pen) => drawPoint(pen, at, 5, null),
    reserved: (pen) => drawReservedPoint(pen, at, 7, at),
    migration: (pen) => drawArrow(pen, [1, 13], [17, 12]),
    plan: (pen) => drawLine(pen, [west, east], { stroke: ink.text, width: 2, dash: [6, 3] }),
  };
  byId("legend").replaceChildren(...Object.entries(entries).map(([text, draw]) => {
    const canvas = h("canvas", { "aria-hidden": true });
    draw(penOf(canvas, 22, 20));
    return h("li", null, canvas, text);
  }));
}
