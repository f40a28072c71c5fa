// A chart of samples over time, drawn at the size of its frame so that its text keeps its own.

const PLOT = { right: 26, top: 6, bottom: 20, digit: 6.5, timeLabel: 80 };
const LINES_PLOTTED = 8; // output.css has a colour for each

const lineClass = (point) => `line-${point % LINES_PLOTTED}`;

/** Each of `lines` is a point with its stretches. Returns the `picture`, and `timeAt` for a place across it. */
function samplePlot(key, lines, zoom, width, height) {
  const readings = lines.flatMap(({ stretches }) => stretches.flat());
  const values = readings.map(([, value]) => value);
  const { right, top, bottom, digit, timeLabel } = PLOT;
  const up = valueAxis(values);
  const left = Math.max(right, 8 + digit * Math.max(...up.ticks.map(([, label]) => label.length)));
  const along = timeAxis(zoom ?? readings.map(([at]) => at), Math.max((width - left - right) / timeLabel, 2));
  const x = (at) => (left + along.share(at) * (width - left - right)).toFixed(1);
  const y = (value) => (top + (1 - up.share(value)) * (height - top - bottom)).toFixed(1);
  const path = (stretches) =>
    stretches.map((stretch) => `M${stretch.map(([at, value]) => `${x(at)},${y(value)}`).join("L")}`).join("");
  const label = `Chart of ${key}: ${counted(values.length, "sample")}, `
    + `from ${reading(Math.min(...values))} to ${reading(Math.max(...values))}`;

  const picture = h("svg", { width, height, role: "img", "aria-label": label },
    up.ticks.map(([value, text]) => [
      h("line", { x1: left, x2: width - right, y1: y(value), y2: y(value) }),
      h("text", { class: "value", x: left - 6, y: y(value), dy: 4, "text-anchor": "end" }, text),
    ]),
    h("line", { class: "axis", x1: left, x2: width - right, y1: height - bottom, y2: height - bottom }),
    along.ticks.map(([at, text]) => [
      h("line", { class: "axis", x1: x(at), x2: x(at), y1: height - bottom, y2: height - bottom + 4 }),
      h("text", { x: x(at), y: height - 4, "text-anchor": "middle" }, text),
    ]),
    lines.map(({ point, stretches }) => {
      // A sample with no neighbour makes no line, so it gets a dot, as does the latest.
      const dots = stretches.filter((stretch) => stretch.length === 1 || stretch === stretches.at(-1));
      return [
        h("path", { class: `trace ${lineClass(point)}`, d: path(stretches) }),
        h("path", { class: `dots ${lineClass(point)}`, d: path(dots.map((dot) => [dot.at(-1), dot.at(-1)])) }),
      ];
    }));
  return { picture, timeAt: (across) => along.at(clamp((across - left) / (width - left - right), 0, 1)) };
}
