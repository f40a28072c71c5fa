// The operator's Service tab: the season with each battery's outlook, and maintenance.

const BATTERIES_LISTED = 12;

const servicePanel = {
  season: new Actions("season-answer"),
  booking: new Actions("booking-answer"),
  maintenance: null, // all that has not ended
  readAt: -Infinity,

  start() {
    byId("season-form").onsubmit = submitted(({ elements }) => isAhead(elements.service) && this.startSeason(elements));
    byId("booking-form").onsubmit = submitted(({ elements }) => isAhead(elements.start) && this.book(elements));
  },

  async refresh() {
    if (state.pane !== "service" || performance.now() - this.readAt < CALENDAR_KEPT_MS) return;
    const askedAt = performance.now();
    this.maintenance = (await call("GET", "calendar?span_s=0")).maintenance.sort((a, b) => Date.parse(a.start) - Date.parse(b.start));
    this.readAt = this.changedAt > askedAt ? -Infinity : askedAt;
  },

  /** From a node's detail. */
  bookFor(id) {
    const { nodes, duration: length } = byId("booking-form").elements;
    nodes.value = id;
    byId("service-tab").click();
    length.focus();
  },

  startSeason({ service, batteries, quotas }) {
    const body = { service_at: localMoment(service), batteries: batteries.checked ? null : [], reset_quotas: quotas.checked };
    const consequence = present([
      batteries.checked ? "Every battery then counts as full." : "The batteries keep their charge.",
      body.service_at ? `The next service is on ${when(body.service_at)}.` : "The next service follows from the site file.",
      quotas.checked && "Each tenant's energy quota starts again.",
    ]).join(" ");
    const ask = { question: "Start a new season?", consequence, yes: "Yes, start it" };
    this.season.run({ key: JSON.stringify(body), ask }, async () => {
      const change = await call("POST", "seasons", body);
      const isIt = () => Math.abs(Date.parse(state.status.season.started_at) - Date.parse(change.season.started_at)) <= 2 * ROUNDING_MS;
      return { say: () => success(`Season started; batteries counted as full: ${figure(change.batteries.length)}`), holds: isIt };
    });
  },

  book({ nodes, start, duration: length, note }) {
    const typed = nodes.value.trim().normalize();
    const names = nodeNames(typed);
    const known = present(names.map((name) => state.nodes.get(name)));
    const question = `Book out ${some(names)} from ${start.value ? when(start.value) : "now"}?`;
    const ask = askOfOutage(known, question, "Yes, book it", { isNow: !start.value });
    this.booking.run({ key: [typed, start.value, length.value].join(), ask }, async () => {
      const body = { nodes: names, start: localMoment(start), duration_s: parseDuration(length.value), note: note.value };
      const booked = await this.changing(call("POST", "maintenance", body));
      byId("booking-form").reset();
      const say = () => [success(`Booked ${describeMaintenance(booked)}`), putsAtRisk(booked.affected)];
      return { say, holds: () => this.readAt < this.changedAt || this.maintenance.some(({ id }) => id === booked.id) };
    });
  },

  cancel(booked) {
    const ask = { question: "Cancel this maintenance?", consequence: describeMaintenance(booked), yes: "Yes, cancel it", no: "Keep" };
    this.booking.run({ key: `cancel ${booked.id}`, ask }, async () => {
      await this.changing(call("DELETE", `maintenance/${booked.id}`));
      return { say: () => success(`Cancelled ${describeMaintenance(booked)}`) };
    });
  },

  /** Has the list read again after a change. */
  changing(change) {
    return change.finally(() => ([this.changedAt, this.readAt] = [performance.now(), -Infinity]));
  },

  render() {
    byId("service-tab").hidden = !isOperator();
    if (state.pane !== "service") return;
    const { season, nodes } = state.status;
    const batteries = nodes.filter((node) => node.capacity_j !== null).sort((a, b) => (a.life_s ?? 1e99) - (b.life_s ?? 1e99));
    const unlisted = batteries.length - BATTERIES_LISTED;
    show(byId("season"),
      facts([
        ["Started", when(season.started_at)],
        ["Next service", !season.service_at ? "none is planned"
          : season.service_in_s < 0 ? `${when(season.service_at)}, overdue` : whenAndWait(season.service_at, season.service_in_s)],
      ]));
    show(byId("outlook"),
      !batteries.length ? "No node has one." : table(["Node", "Charge", "Lasts", "At the service"], batteries.slice(0, BATTERIES_LISTED).map((node) =>
        h("tr", { "data-key": node.id }, cells(nodeLink(node.id), chargeText(node), lifeText(node), serviceMargin(node))))),
      unlisted > 0 && h("p", { class: "muted" }, `${figure(unlisted)} more last longer.`));
    show(byId("season-end"), this.season.element());
    show(byId("booking-end"), this.booking.element(), h("ul", null, this.maintenance?.map((booked) =>
      h("li", { "data-key": booked.id, class: "row" },
        h("div", { class: "grow" }, Date.parse(booked.start) <= Date.now() && h("b", null, "Under way: "),
          describeMaintenance(booked), putsAtRisk(booked.affected)),
        h("button", { onclick: () => this.cancel(booked) }, "Cancel")))));
  },
};

/** Commas or spaces part them, unless they belong to an id. */
function nodeNames(typed) {
  const parted = (text, separator) => (state.nodes.has(text) ? [text] : present(text.split(separator)));
  return parted(typed, /\s*,\s*/).flatMap((part) => parted(part, /\s+/));
}

/** Whether a `datetime-local` input is empty or in the future. If not, it says so. */
function isAhead(input) {
  input.setCustomValidity(new Date(input.value) < Date.now() ? "That time has passed" : "");
  input.oninput = () => input.setCustomValidity("");
  return input.reportValidity();
}

/** The value of a `datetime-local` input, or null if it is empty. */
const localMoment = ({ value }) => (value ? new Date(value).toISOString() : null);

const describeMaintenance = ({ nodes, note, start, end }) =>
  `${period(start, end)} on ${some(nodes)}${note && `: ${printable(note)}`}`;

const putsAtRisk = (ids) => ids.length > 0 && h("p", { class: "bad" }, "▲ It puts at risk ", joined(ids.map(leaseLink)));
