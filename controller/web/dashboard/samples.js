// A lease's samples: a chart of one key over any period, and as text the latest that have no number.

const TEXTS_ALONE = 8;
const TEXTS_UNDER_CHART = 2;
const LEAST_DRAG_PX = 6;
const BOOKKEEPING_KEY = /^(t|ts|time|timestamp|n|i|id|seq|count|frame|number|point)$/i;

const samplesPart = {
  timeAt: null, // of a place across the plot

  start() {
    byId("samples-head").onchange = ({ target: { name, value } }) => {
      if (name === "key") outputPanel.output.key = value;
      else outputPanel.output.overview.group = Number(value);
      this.changed();
    };
    const [frame, band] = [byId("plot"), byId("plot-band")];
    frame.onpointerdown = ({ clientX, pointerId }) => {
      const { left } = frame.getBoundingClientRect();
      const ends = (event) => [clientX - left, event.clientX - left].sort((a, b) => a - b);
      frame.setPointerCapture(pointerId);
      frame.onpointermove = (event) => {
        const [from, to] = ends(event);
        Object.assign(band, { hidden: false }).style.cssText = `left: ${from}px; width: ${to - from}px`;
      };
      frame.onpointerup = frame.onpointercancel = (event) => {
        const [from, to] = ends(event);
        [band.hidden, frame.onpointermove, frame.onpointerup, frame.onpointercancel] = [true, null, null, null];
        if (event.type !== "pointerup" || to - from < LEAST_DRAG_PX || !this.timeAt) return;
        outputPanel.output.overview.zoomTo(this.timeAt(from), this.timeAt(to));
        this.changed();
      };
    };
  },

  changed() {
    outputPanel.render();
    refreshSoon();
  },

  render(output, now, lease) {
    const { samples: { rows, page }, overview } = output;
    const keys = [...new Set(overview.shown.lines.flatMap(({ samples }) => samples.flatMap(keysOf)))].slice(0, KEYS_KEPT);
    // Kept, so that the chart does not change its subject when it is zoomed, or other keys turn up.
    const key = (output.key ??= keys.find((each) => !BOOKKEEPING_KEY.test(each)) ?? keys[0]);
    const lines = overview.shown.lines
      .map(({ point, samples, step }) => ({ point, step, stretches: stretchesOf(samples, key, step) }))
      .filter(({ stretches }) => stretches.length);

    const offered = [...new Set(present([key, keys]))].sort();
    show(byId("samples-head"),
      h("h3", null, "Samples"),
      offered.length > 1 ? picker("key", "Key to chart", offered.map((each) => [each, each])) : h("bdi", { class: "key" }, key),
      lease.points.length > LINES_PLOTTED && picker("group", "Points to chart", pointGroups(lease.points.length)),
      key !== undefined && this.zoomTools(overview),
      h("span", { class: "muted" }, !page ? "Reading…" : !rows.length ? "none"
        : `${figure(page.totals.stored)} in all · newest ${ago((now - rows.at(-1).at) / 1000)}`));
    for (const select of byId("samples-head").querySelectorAll("select")) {
      const wanted = String({ key, group: overview.group }[select.name]);
      if (select.value !== wanted) select.value = wanted;
    }

    const step = Math.max(1, ...lines.map((line) => line.step));
    show(byId("plot-legend"), lines.map(({ point, stretches }) =>
      h("li", null, h("span", { class: `swatch ${lineClass(point)}` }), `Point ${point}: `,
        h("b", null, brief(stretches.at(-1).at(-1)[1])))));
    show(byId("plot-note"), key !== undefined && !lines.length ? `No ${key} here.`
      : step > 1 && `One sample in ${figure(step)} is drawn, so a short spike may not show. Drag across the chart to zoom in.`);
    const texts = rows.filter((sample) => !keysOf(sample).length);
    show(byId("sample-lines"), texts.slice(lines.length ? -TEXTS_UNDER_CHART : -TEXTS_ALONE).map((sample) =>
      h("li", { "data-key": sample.key },
        moment(sample.time), h("span", { class: "muted" }, `point ${sample.point}`), programText(sample.text))));

    // Last, since it takes the room that the rest leaves.
    const frame = byId("plot");
    frame.hidden = !lines.length;
    const plot = lines.length > 0 && samplePlot(key, lines, overview.shown.zoom, frame.clientWidth, frame.clientHeight);
    this.timeAt = plot.timeAt;
    show(byId("plot-picture"), plot.picture);
  },

  zoomTools(overview) {
    const tool = (sign, label, isUseful, act) => h("button", {
      class: "repeats", "aria-label": label, title: label, "aria-disabled": !isUseful,
      onclick: () => isUseful && (act(), this.changed()),
    }, sign);
    const isZoomed = Boolean(overview.zoom);
    return h("span", { class: "tools" },
      tool("+", "Zoom the chart in", true, () => overview.move(1 / 4)),
      tool("−", "Zoom the chart out", isZoomed, () => overview.move(4)),
      tool("‹", "Earlier", isZoomed, () => overview.move(1, -0.8)),
      tool("›", "Later", isZoomed, () => overview.move(1, 0.8)),
      tool("All", "Whole span", isZoomed, () => (overview.zoom = null)));
  },
};

const pointGroups = (count) =>
  Array.from({ length: Math.ceil(count / LINES_PLOTTED) }, (_, group) =>
    [group, `Points ${group * LINES_PLOTTED} to ${Math.min((group + 1) * LINES_PLOTTED, count) - 1}`]);

const brief = (value) => reading(Math.abs(value) < 1e6 ? Number(value.toPrecision(7)) : value);

const picker = (name, label, options) =>
  h("select", { name, "data-key": name, "aria-label": label },
    options.map(([value, text]) => h("option", { value, "data-key": value }, text)));
