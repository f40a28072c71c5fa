// A new request: its points and figures, planned after every change, and submitted.

const PLAN_DELAY_MS = 250;
const QUEUE_MARGIN_S = 600; // beyond the moment when there is room

const requestPanel = {
  revision: 0, // of the draft; the answer for an older one is dropped
  timer: 0,
  isPlanning: false,
  isSubmitting: false,
  isPlan: true,
  plannedAt: 0,
  error: null,

  start() {
    byId("point-form").onsubmit = submitted(() => this.addTyped());
    byId("point").oninput = () => byId("point").setCustomValidity("");
    byId("request").oninput = () => this.changed();
    byId("request").onsubmit = submitted(() => this.changed());
    byId("submit").onclick = () => this.submit();
    byId("clear").onclick = () => {
      byId("request").reset();
      this.setPoints([]);
    };
  },

  addTyped() {
    const input = byId("point");
    const point = parsePoint(input.value);
    if (!point) {
      input.setCustomValidity("Type two numbers, such as 40, 45.5, or the id of a node");
      input.reportValidity();
      return;
    }
    input.value = "";
    view.reveal(...placeOf(point));
    this.add(point);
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
    this.isPlanning = state.points.length > 0;
    clearTimeout(this.timer);
    if (this.isPlanning) this.timer = setTimeout(() => this.plan(), PLAN_DELAY_MS);
    // Not the whole page, which on a large site would slow the typing.
    if (state.status) for (const panel of [this, mapPanel]) panel.render();
  },

  /** It has a start or repeats, and so cannot be queued. */
  isTimed() {
    const { start, every } = byId("request").elements;
    return Boolean(start.value.trim() || every.value.trim());
  },

  change(name, value) {
    byId("request").elements[name].value = value;
    this.changed();
  },

  async draft() {
    const request = { points: state.points };
    for (const input of byId("request").querySelectorAll("input[name]")) {
      if (!input.validity.valid) throw new Error(`${input.labels[0].textContent.trim()}: ${input.validationMessage}`);
      if (input.type === "checkbox") request[input.name] = input.checked;
      else if (input.value.trim()) request[input.name] = input.type === "number" ? input.valueAsNumber : input.value;
    }
    if (request.start || request.every) request.zone = ZONE;
    const [file] = byId("program").files;
    if (file) request.program_base64 = await base64Of(file);
    return request;
  },

  async plan() {
    const { revision } = this;
    const [outcome, error] = await settled(async () => call("POST", "plans", await this.draft()));
    if (revision !== this.revision) return;
    [state.outcome, this.error, this.isPlan, this.isPlanning] = [outcome, error, true, false];
    this.plannedAt = Date.now();
    render();
  },

  async submit(queue_s) {
    if (this.isSubmitting || !state.points.length) return;
    clearTimeout(this.timer);
    const revision = ++this.revision;
    [this.isSubmitting, this.isPlanning] = [true, false];
    render();
    const [outcome, error] = await settled(async () => {
      const typed = !this.isTimed() && byId("queue").value.trim();
      queue_s ??= typed ? parseDuration(typed) : 0;
      return call("POST", `leases?queue_s=${queue_s}`, await this.draft());
    });
    this.isSubmitting = false;
    if (revision === this.revision) {
      [state.outcome, this.error, this.isPlan] = [outcome, error, false];
      this.plannedAt = Date.now();
      if (outcome?.state && !outcome.repeated) {
        state.points = [];
        byId("request").elements.id.value = "";
      }
    }
    if (outcome?.state) leasesPanel.choose(outcome.id, { withOutput: outcome.state !== "queued" });
    render();
    refreshSoon();
  },

  render() {
    show(byId("points"), state.points.map((point, number) =>
      h("li", null, h("button", {
        type: "button",
        "aria-label": `Remove point ${number} at ${pointName(point)}`,
        onclick: () => this.setPoints(state.points.toSpliced(number, 1)),
      }, h("b", null, number), ` ${pointName(point)} ×`))));
    byId("queue").disabled = this.isTimed();
    show(byId("queue-note"), this.isTimed() && "A request with a start or repeats cannot be queued.");
    byId("submit").ariaDisabled = this.isSubmitting || !state.points.length;
    byId("outcome").ariaBusy = this.isPlanning || this.isSubmitting;
    show(byId("outcome"), this.verdict(), this.isPlan && state.outcome &&
      h("p", { class: "muted" }, `Planned at ${clock(this.plannedAt)}. Submitting decides afresh.`));
  },

  verdict() {
    if (this.error) return failure(this.error);
    if (!state.outcome) {
      const idle = "Add a point to see the plan. Nothing changes until you submit.";
      return h("p", { class: "muted" }, state.points.length ? "Deciding…" : idle);
    }
    return describeOutcome(state.outcome, this.isPlan, {
      change: (name, value) => this.change(name, value),
      reserve: (start) => this.change("start", typedMoment(Date.parse(start))),
      queue: !this.isTimed() && ((start_in_s) => this.submit(start_in_s + QUEUE_MARGIN_S)),
    });
  },
};

const pointName = (point) => (Array.isArray(point) ? place(point) : `node ${point}`);

/** A node's id, a place, or null. */
function parsePoint(text) {
  const id = text.trim().normalize();
  if (state.nodes.has(id)) return id;
  const point = (text.match(/[^\s,;()[\]]+/g) ?? []).map(Number);
  return point.length === 2 && point.every((metres) => Math.abs(metres) <= 1e12) ? point : null;
}

const settled = (action) => action().then((result) => [result, null], (error) => [null, error]);

function base64Of(file) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.split(",")[1] ?? "");
    reader.onerror = () => reject(new Error(`${file.name} cannot be read; choose it again`));
    reader.readAsDataURL(file);
  });
}
