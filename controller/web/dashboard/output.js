// The Output tab: what the chosen lease has produced, and whether that is all of it.

const SAMPLES_KEPT = 50; // for those that are shown as text
const LINES_KEPT = 300;

/** All that is read of one lease, so that an answer that comes late cannot land under another. */
class Output {
  samples = new Tail("data", "samples", SAMPLES_KEPT, digestSample);
  log = new Tail("logs", "lines", LINES_KEPT);
  files = new Tail("files", "files", Infinity);
  overview = new Overview();
  album = new Album();
  key = undefined; // of the samples, to chart

  constructor({ id }) {
    this.id = id;
  }
}

const outputPanel = {
  output: null,

  start() {
    for (const part of [picturePart, logPart, samplesPart]) part.start();
    new ResizeObserver(() => state.status && this.render()).observe(byId("output-pane"));
  },

  of(lease) {
    if (this.output?.id !== lease.id) this.output = new Output(lease);
    return this.output;
  },

  async refresh() {
    const lease = chosenLease();
    if (!lease || state.dock !== "output") return;
    const output = this.of(lease);
    // Every read ends before the next poll starts, even if one fails, or rows could come twice.
    const reads = [output.samples, output.log, output.files].map((tail) => tail.read(lease));
    await Promise.allSettled(reads);
    const isWanted = () => state.lease === lease.id && this.output === output;
    const known = output.album.latest;
    // Not awaited: a large file must not hold up the poll.
    output.album.search(lease, output.files.rows, isWanted).then(() => output.album.latest !== known && this.render());
    await Promise.all(reads);
    await output.overview.read(lease, output.samples.page.cursor);
  },

  /** Its title and downloads are also those of the Record tab. */
  render() {
    if (state.dock === "events") return;
    const lease = chosenLease();
    byId("output-pane").classList.toggle("empty", !lease);
    show(byId("downloads"), lease && [downloads.element(), downloadButtons(lease)]);
    if (!lease) return show(byId("output-title"), h("span", { class: "muted" }, `Choose a lease to see its ${state.dock}.`));
    const output = this.of(lease);
    const doubt = state.dock === "output" && output.samples.page && incompleteness(lease, output.samples.page);
    show(byId("output-title"),
      h("h2", null, h("span", { class: "muted" }, "of lease "), lease.id),
      doubt && h("span", { class: "warn" }, `▲ ${doubt}`));
    if (state.dock !== "output") return;
    for (const part of [picturePart, logPart, samplesPart]) part.render(output, controllerNow(lease), lease);
  },
};

function incompleteness(lease, { state: told, complete, awaited, offline, totals }) {
  if (offline.length) return `May be incomplete: former hosts that are offline may hold more (${some(offline)})`;
  if (isOpen(lease) || OPEN_STATES.includes(told)) return null;
  if (!complete) return `May be incomplete: ${some(awaited)} may still deliver more`;
  return totals.cuts > 0 && "May be incomplete: a host stopped without saving its output";
}

/** By the controller's clock, which dates the output, and from which the browser's may be far. */
function controllerNow({ last_sample_at: times, last_sample_age_s: ages }) {
  const point = times.findIndex(Boolean);
  return point < 0 ? Date.now() : Date.parse(times[point]) + 1000 * ages[point];
}
