// The Record tab: when and where the chosen lease ran, what it used, and what to ask for next time.

const RECORD_KEPT_MS = 5000; // while the lease is open and its record is shown
const NEEDS = { rate_bps: "Rate, bit/s", memory_kb: "Memory, kB", cpu_mips: "CPU, MIPS", power_w: "Power, W" };

const recordPanel = {
  record: null,
  readFor: "",
  readAt: 0,

  of(lease) {
    return this.record?.id === lease.id ? this.record : null;
  },

  /** It is read for the list of leases too, which shows its dates. */
  async refresh() {
    const lease = chosenLease();
    if (!lease) return;
    const wanted = JSON.stringify([lease.id, lease.state, lease.revision, lease.hosts, isOpen(lease) || lease.data]);
    const isAging = isOpen(lease) && state.dock === "record" && performance.now() - this.readAt > RECORD_KEPT_MS;
    if (wanted === this.readFor && !isAging) return;
    this.record = await call("GET", `${leasePath(lease.id)}/record`);
    [this.readFor, this.readAt] = [wanted, performance.now()];
  },

  render() {
    if (state.dock !== "record") return;
    const lease = chosenLease();
    const record = lease && this.of(lease);
    const part = (title, ...content) => h("section", { "aria-label": title }, h("h3", null, title), content);
    show(byId("record-pane"), !record ? lease && h("p", { class: "muted" }, "Reading…") : [
      part("What it used", usedFacts(record), record.notes.map((note) => h("p", { class: "muted" }, printable(note)))),
      part("What one point needs", needsTable(record)),
      part("Where it ran", staysTable(record), record.revisions.length > 1 && revisionsTable(record)),
    ]);
  },
};

function datesOf(lease, record) {
  const ran_s = (record.usage.point_s + record.hostless_s) / lease.points.length;
  return [
    ["Started", record.started_at && when(record.started_at)],
    ["Ended", record.ended_at && when(record.ended_at)],
    ["Ran for", record.ended_at && (ran_s > 0 ? duration(ran_s) : "it never started")],
  ];
}

function usedFacts({ submitted_at, usage, hostless_s, readings }) {
  const based = (key, text) => [text, " ", h("span", { class: "muted" }, usage.basis[key])];
  return facts([
    ["Submitted", submitted_at && when(submitted_at)],
    ["On hosts", `${duration(usage.point_s)}, over all points`],
    ["Without a host", hostless_s > 0 && duration(hostless_s)],
    ["Readings", readings && `${figure(readings.delivered)} delivered of ${figure(readings.due)} due`],
    ["Sent", based("sent_bytes", bytes(usage.sent_bytes))],
    ["CPU time", based("cpu_s", `${figure(usage.cpu_s)} s`)],
    ["Peak memory", based("peak_memory_kb", `${figure(usage.peak_memory_kb)} kB in all`)],
    ["Energy", based("energy_j", joules(usage.energy_j))],
    ["From batteries", based("battery_j", joules(usage.battery_j))],
    ["Keeping hosts up", based("idle_j", joules(usage.idle_j))],
  ]);
}

function needsTable({ asked, used, advice, margin }) {
  const amount = (value) => (value === null ? "not measured" : value >= 100 ? figure(value) : Number(value.toPrecision(3)));
  return [
    table(["", "Asked", "Used", "Ask next time"], Object.entries(NEEDS).map(([key, label]) =>
      h("tr", null, cells(label, ...[asked, used, advice].map((needs) => amount(needs[key])))))),
    h("p", { class: "muted" }, `Memory here leaves out the interpreter's own. The advice adds ${percent(margin)} to what was measured.`),
  ];
}

function staysTable({ stays, omitted_stays: omitted }) {
  if (!stays.length) return h("p", { class: "muted" }, "Nowhere so far.");
  const ending = ({ end, cause, cause_node, node }) =>
    (end ? cause.replaceAll("_", " ") + (cause_node && cause_node !== node ? ` (${cause_node})` : "") : "runs");
  return [
    table(["Point", "Node", "From", "For", "End"], stays.map((stay) =>
      h("tr", null, cells(stay.point, stay.node, stamp(stay.start), duration(stay.duration_s), ending(stay))))),
    omitted > 0 && h("p", { class: "muted" }, `${figure(omitted)} earlier ones are not kept.`),
  ];
}

const revisionsTable = ({ revisions }) =>
  table(["Revision", "From", "Program", "Energy"], revisions.map(({ revision, at, program, energy_j }) =>
    h("tr", null, cells(revision, at ? stamp(at) : "unknown", program?.slice(0, 8) ?? "sampler", joules(energy_j)))));
