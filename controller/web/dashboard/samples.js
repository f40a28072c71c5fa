// A lease's latest samples: a chart of one key, and as text those that have no number.

const TEXTS_ALONE = 8;
const TEXTS_UNDER_CHART = 2;
const BOOKKEEPING_KEY = /^(t|ts|time|timestamp|n|i|id|seq|count|frame|number|point)$/i;

const samplesPart = {
  /** `choice` holds the key, and the group of points, that the user has picked. */
  render({ samples: { rows, page }, choice }, now) {
    const keys = [...new Set(rows.flatMap(keysOf))].slice(0, KEYS_KEPT);
    const key = keys.includes(choice.key) ? choice.key : keys.find((each) => !BOOKKEEPING_KEY.test(each)) ?? keys[0];
    // So that the chart does not change its subject when samples with other keys move up.
    choice.key ??= key;
    const all = [...Map.groupBy(rows, ({ point }) => point)]
      .map(([point, samples]) => ({ point, stretches: stretchesOf(samples, key) }))
      .filter(({ stretches }) => stretches.length)
      .sort((a, b) => a.point - b.point);
    const groups = Map.groupBy(all, ({ point }) => String(Math.floor(point / LINES_PLOTTED)));
    const group = groups.has(choice.group) ? choice.group : [...groups.keys()][0];
    const lines = groups.get(group) ?? [];

    const range = (members) => `Points ${members[0].point} to ${members.at(-1).point}`;
    show(byId("samples-head"),
      h("h3", null, "Samples"),
      keys.length > 1 ? picker("key", "Key to chart", keys.toSorted().map((each) => [each, each]))
        : h("bdi", { class: "key" }, key),
      groups.size > 1 && picker("group", "Points to chart", [...groups].map(([each, members]) => [each, range(members)])),
      h("span", { class: "muted" }, !page ? "Reading…" : !rows.length ? "none"
        : `latest ${figure(rows.length)} · newest ${ago((now - rows.at(-1).at) / 1000)}`));
    for (const select of byId("samples-head").querySelectorAll("select")) {
      const wanted = { key, group }[select.name];
      if (select.value !== wanted) select.value = wanted;
    }

    show(byId("plot-legend"), lines.map(({ point, stretches }) =>
      h("li", null, h("span", { class: `swatch ${lineClass(point)}` }), `Point ${point}: `,
        h("b", null, brief(stretches.at(-1).at(-1)[1])))));
    const texts = rows.filter((sample) => !keysOf(sample).length);
    show(byId("sample-lines"), texts.slice(lines.length ? -TEXTS_UNDER_CHART : -TEXTS_ALONE).map((sample) =>
      h("li", { "data-key": sample.key },
        moment(sample.time), h("span", { class: "muted" }, `point ${sample.point}`), programText(sample.text))));

    // Last, since it takes the room that the rest leaves.
    const frame = byId("plot");
    frame.hidden = !lines.length;
    show(frame, lines.length > 0 && samplePlot(key, lines, frame.clientWidth, frame.clientHeight));
  },
};

const brief = (value) => reading(Math.abs(value) < 1e6 ? Number(value.toPrecision(7)) : value);

const picker = (name, label, options) =>
  h("select", { name, "data-key": name, "aria-label": label },
    options.map(([value, text]) => h("option", { value, "data-key": value }, text)));
