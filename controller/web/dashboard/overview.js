// The samples that the chart shows: which period of which points, and reading them.

const THINNED_KEPT_MS = 10_000; // a chart of that many samples hardly changes with the next
const SHORTEST_ZOOM_MS = 1000;

class Overview {
  group = 0; // of `LINES_PLOTTED` points
  zoom = null; // [start, end], or null for the lease's whole span
  whole = null; // that span, as last seen
  shown = { lines: [], zoom: null }; // for each point its `samples` and their `step`
  #read = { what: "", cursor: -1, at: 0 };

  /** `cursor` changes with each new sample. */
  async read(lease, cursor) {
    const { group, zoom } = this;
    const what = JSON.stringify([group, zoom]);
    const isResting = this.shown.lines.some(({ step }) => step > 1) && performance.now() - this.#read.at < THINNED_KEPT_MS;
    if (what === this.#read.what && (cursor === this.#read.cursor || isResting)) return;
    const ends = zoom && { since: new Date(zoom[0]).toISOString(), until: new Date(zoom[1] + 1).toISOString() };
    const points = [...lease.points.keys()].slice(group * LINES_PLOTTED, (group + 1) * LINES_PLOTTED);
    const lines = await Promise.all(points.map(async (point) => {
      const { samples, step } = await call("GET", `${leasePath(lease.id)}/overview?${new URLSearchParams({ point, ...ends })}`);
      return { point, step, samples: samples.map((sample) => ({ ...digestSample(sample), at: Date.parse(sample.time) })) };
    }));
    [this.shown, this.#read] = [{ lines, zoom }, { what, cursor, at: performance.now() }];
    const times = lines.flatMap(({ samples }) => samples.map(({ at }) => at));
    if (!zoom && times.length) this.whole = [Math.min(...times), Math.max(...times)];
  }

  /** It stays within the lease's span, and is null once it takes in all of that. */
  zoomTo(start, end) {
    const [first, last] = this.whole;
    const width = Math.max(end - start, SHORTEST_ZOOM_MS);
    const left = clamp(start, first, last - width);
    this.zoom = width >= last - first ? null : [Math.floor(left), Math.ceil(left + width)];
  }

  /** Scales the period about its middle, and shifts it by a share of its width. */
  move(factor, shift = 0) {
    const [start, end] = this.zoom ?? this.whole;
    const [middle, half] = [(start + end) / 2 + shift * (end - start), (factor * (end - start)) / 2];
    this.zoomTo(middle - half, middle + half);
  }
}
