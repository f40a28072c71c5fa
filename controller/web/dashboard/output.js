// The Output tab: what the chosen lease has produced, and whether that is all of it.

const SAMPLES_PER_POINT = 300;
const MOST_SAMPLES = 2000; // a page of the API
const LINES_KEPT = 300;
const FILES_KEPT = 100;

/** All that is read of one lease, so that an answer that comes late cannot land under another. */
class Output {
  log = new Tail("logs", "lines", LINES_KEPT);
  files = new Tail("files", "files", FILES_KEPT);
  album = new Album();
  choice = {};

  constructor({ id, points }) {
    this.id = id;
    this.samples = new Tail("data", "samples", Math.min(SAMPLES_PER_POINT * points.length, MOST_SAMPLES), digestSample);
  }
}

const outputPanel = {
  output: null,

  start() {
    for (const part of [picturePart, logPart]) part.start();
    byId("samples-head").onchange = ({ target }) => {
      this.output.choice[target.name] = target.value;
      this.render();
    };
    new ResizeObserver(() => state.status && this.render()).observe(byId("output-pane"));
  },

  reveal() {
    byId("output-tab").click();
    byId("output-pane").focus();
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
  },

  render() {
    if (state.dock !== "output") return;
    const lease = chosenLease();
    byId("output-pane").classList.toggle("empty", !lease);
    if (!lease) return show(byId("output-title"), h("span", { class: "muted" }, "Choose a lease to see its output."));
    const output = this.of(lease);
    const doubt = output.samples.page && incompleteness(lease, output.samples.page);
    show(byId("output-title"),
      h("h2", null, h("span", { class: "muted" }, "of lease "), lease.id),
      doubt && h("span", { class: "warn" }, `▲ ${doubt}`));
    for (const part of [picturePart, logPart, samplesPart]) part.render(output, controllerNow(lease));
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
