// A new request: its points and figures, planned after every change, and submitted.

const PLAN_DELAY_MS = 250;
const PLAN_KEPT_MS = 15_000;
const QUEUE_MARGIN_S = 600; // beyond the moment when there is room

const requestPanel = {
  revision: 0, // of the draft; the answer for an older one is dropped
  timer: 0,
  isPlanning: false,
  plannedAt: 0,
  error: null,
  submission: new Actions("outcome"),

  start() {
    byId("point-form").onsubmit = submitted(() => this.addTyped());
    byId("point").oninput = () => {
      byId("point").setCustomValidity("");
      draft.keep();
      if (state.status) this.render();
    };
    byId("request").oninput = () => this.changed();
    byId("request").onsubmit = submitted(() => this.takeTyped() && this.changed());
    byId("submit").onclick = () => this.submit();
    byId("program").oninput = () => draft.suitProgram();
    byId("drop-program").onclick = () => {
      byId("program").value = "";
      draft.suitProgram();
      this.changed();
    };
    byId("clear").onclick = () => {
      for (const form of ["request", "point-form"]) byId(form).reset();
      draft.spareId = "";
      this.setPoints([]);
    };
    draft.restore();
    this.changed();
  },

  /** Says whether the text was a point. */
  addTyped() {
    const input = byId("point");
    const point = parsePoint(input.value);
    if (!point) {
      input.setCustomValidity("No node has this id. For a place, type two numbers, such as 40, 45.5");
      input.reportValidity();
      return false;
    }
    input.value = "";
    view.reveal(...placeOf(point));
    this.add(point);
    return true;
  },

  /** A point that was typed but not added counts too. */
  takeTyped() {
    return !byId("point").value.trim() || this.addTyped();
  },

  addNode(id) {
    state.pane = "request";
    this.add(id);
    render();
    byId("point").focus();
  },

  add(point) {
    this.setPoints([...state.points, point]);
  },

  setPoints(points) {
    [state.points, state.outcome] = [points, null];
    this.changed();
  },

  changed() {
    this.revision++;
    this.error = null;
    this.submission.clear();
    this.isPlanning = state.points.length > 0;
    clearTimeout(this.timer);
    if (this.isPlanning) this.timer = setTimeout(() => this.plan(), PLAN_DELAY_MS);
    draft.keep();
    // Not the whole page, which on a large site would slow the typing.
    if (state.status) for (const panel of [this, mapPanel]) panel.render();
  },

  change(name, value) {
    byId("request").elements[name].value = value;
    this.changed();
  },

  async plan() {
    const { revision } = this;
    this.plannedAt = Date.now();
    const [outcome, error] = await settled(async () => call("POST", "plans", await draft.read()));
    if (revision !== this.revision) return;
    [state.outcome, this.error, this.isPlanning] = [outcome, error, false];
    render();
  },

  /** A plan that is on show is renewed, since what it offers passes. */
  async refresh() {
    const isIdle = !this.isPlanning && !this.submission.isRunning;
    if (state.pane === "request" && state.points.length && isIdle && Date.now() - this.plannedAt > PLAN_KEPT_MS) this.plan();
  },

  submit(queue_s) {
    if (!this.takeTyped() || !state.points.length) return;
    this.submission.run({ key: `submit ${this.revision}` }, async () => {
      clearTimeout(this.timer);
      const { revision } = this;
      [this.isPlanning, this.plannedAt, this.revision] = [false, Date.now(), revision + 1];
      const runs = draft.describe();
      const [outcome, error] = await settled(() => this.send(queue_s));
      if (!error?.isLost) draft.spareId = "";
      if (error) throw new Error(error.isLost ? `${NO_ANSWER}. Submit again: that cannot make a second lease` : inFormWords(error.message));
      const isUnchanged = this.revision === revision + 1;
      if (isUnchanged) state.outcome = outcome.state ? null : outcome;
      if (isUnchanged && outcome.state) [state.points, byId("request").elements.id.value] = [[], ""];
      draft.keep();
      if (outcome.state) leasesPanel.choose(outcome.id, { withOutput: outcome.state !== "queued" });
      return { say: () => this.describe(outcome, false, runs), holds: stillHolds(outcome) };
    });
  },

  async send(queue_s) {
    const typed = !draft.isTimed() && byId("queue").value.trim();
    queue_s ??= typed ? parseDuration(typed) : 0;
    draft.spareId ||= `req-${crypto.getRandomValues(new Uint32Array(1))[0].toString(16).padStart(8, "0")}`;
    return call("POST", `leases?queue_s=${queue_s}`, { id: draft.spareId, ...(await draft.read()) });
  },

  render() {
    show(byId("points"), state.points.map((point, number) =>
      h("li", null, h("button", {
        type: "button",
        "aria-label": `Remove point ${number} at ${pointName(point)}`,
        onclick: () => this.setPoints(state.points.toSpliced(number, 1)),
      }, h("b", null, number), ` ${pointName(point)} ×`))));
    draft.offerSensors([...new Set(state.status.nodes.flatMap((node) => node.sensors))]);
    byId("drop-program").hidden = !byId("program").files.length;
    // The plan itself may lie below the panel's edge.
    const [file] = byId("program").files;
    show(byId("program-name"), file && h("b", null, `: ${printable(file.name)}`));
    show(byId("plan-brief"), !this.isPlanning && state.points.length > 0 && (this.error || state.outcome) &&
      h("button", { type: "button", class: "link", onclick: () => byId("outcome").scrollIntoView({ block: "nearest" }) },
        this.error ? badge("Has a fault", ["✕", "bad"]) : state.outcome.admitted ? badge("Fits", ["✓", "good"]) : badge("Does not fit", ["✕", "bad"])));
    byId("queue").disabled = draft.isTimed();
    show(byId("queue-note"), draft.isTimed() && "A request with a start or repeats cannot be queued.");
    byId("submit").ariaDisabled = this.submission.isRunning || !(state.points.length || byId("point").value.trim());
    byId("outcome").ariaBusy = this.isPlanning || this.submission.isRunning;
    show(byId("outcome"), this.submission.said() ?? this.planned());
  },

  planned() {
    if (this.error) return failure(new Error(this.error.isLost ? NO_ANSWER : inFormWords(this.error.message)));
    if (!state.outcome) {
      const idle = "Add a point to see the plan. Nothing changes until you submit.";
      return h("p", { class: "muted" }, state.points.length ? "Deciding…" : idle);
    }
    const note = `Planned at ${clock(this.plannedAt)}. Submitting decides afresh.`;
    return [this.describe(state.outcome, true, draft.describe()), h("p", { class: "muted" }, note)];
  },

  describe(outcome, isPlan, runs) {
    return describeOutcome(outcome, isPlan, facts(runs), {
      change: (name, value) => this.change(name, value),
      reserve: (start) => this.change("start", typedMoment(Date.parse(start))),
      queue: !draft.isTimed() && ((start_in_s) => this.submit(start_in_s + QUEUE_MARGIN_S)),
    });
  },
};

/** An admission holds until the lease moves on from what it said, and a rejection as long as a plan. */
function stillHolds({ id, state: told }) {
  const at = Date.now();
  if (!told) return () => Date.now() - at < PLAN_KEPT_MS;
  const stage = (word) => (HOLDING_STATES.includes(word) ? "running" : word);
  return () => stage(state.leases.get(id)?.state) === stage(told);
}

const pointName = (point) => (Array.isArray(point) ? place(point) : `node ${point}`);

/** A node's id, a place, or null. */
function parsePoint(text) {
  const id = text.trim().normalize();
  if (state.nodes.has(id)) return id;
  const point = (text.match(/[^\s,;()[\]]+/g) ?? []).map(Number);
  return point.length === 2 && point.every((metres) => Math.abs(metres) <= 1e12) ? point : null;
}
