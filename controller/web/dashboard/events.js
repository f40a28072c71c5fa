// The event stream with its filters, and the migrations that the map takes from it.

const EVENTS_KEPT = 1000;
const EVENTS_LISTED = 100;
const DATED_FIELD = /^(starts_at|service_at|start|end|since|until)$/;
const LEVEL_SIGNS = { info: ["·", "muted"], warning: ["▲", "warn"], error: ["✕", "bad"] };

/** The latest events that match a query, kept up to date through the cursor. */
class Feed {
  static #count = 0;
  events = [];
  cursor = null;

  constructor(query = {}) {
    this.query = query;
  }

  /** Returns those that are new since the last call. */
  async read() {
    const after = this.cursor;
    const query = new URLSearchParams({ ...this.query, limit: EVENTS_KEPT, ...(after !== null && { after }) });
    const page = await call("GET", `events?${query}`);
    for (const event of page.events) event.key = Feed.#count++;
    this.events = [...(after === null ? [] : this.events), ...page.events].slice(-EVENTS_KEPT);
    // Far behind, or on a controller with a new state: start again from the latest.
    const isAdrift = after !== null && (page.events.length === EVENTS_KEPT || page.cursor < after);
    this.cursor = isAdrift ? null : page.cursor;
    return after === null ? [] : page.events;
  }
}

const eventsPanel = {
  everything: new Feed(),
  filtered: null,
  frozen: null, // the events on show while paused
  rows: new WeakMap(), // by event, which never changes

  start() {
    byId("filters").onsubmit = (event) => event.preventDefault();
    byId("filters").oninput = ({ target }) => {
      if (target.name === "paused") this.frozen = target.checked ? this.feed().events : null;
      else if (target.name !== "commands") this.refilter();
      this.render();
    };
  },

  feed() {
    return this.filtered ?? this.everything;
  },

  filterBy({ request = "", node = "" }) {
    const fields = byId("filters").elements;
    [fields.request.value, fields.node.value] = [request, node];
    state.dock = "events";
    this.refilter();
    render();
    byId("events").focus();
  },

  refilter() {
    const fields = byId("filters").elements;
    const query = ["request", "node", "level"]
      .map((name) => [name, fields[name].value.trim()])
      .filter(([name, value]) => value && !(name === "level" && value === "info"));
    if (fields.actions.checked) query.push(["actions", true]);
    this.filtered = query.length ? new Feed(Object.fromEntries(query)) : null;
    [this.frozen, fields.paused.checked] = [null, false];
    refreshSoon();
  },

  async refresh() {
    const [fresh] = await Promise.all([this.everything.read(), this.filtered?.read()]);
    const seenAt = performance.now();
    // After a spell in a hidden tab, most of what is new to the page is no longer news.
    const recent = Date.parse(fresh.at(-1)?.timestamp) - MOVE_SHOWN_MS;
    const moves = fresh.filter((each) => each.event === "point.moved" && Date.parse(each.timestamp) > recent);
    state.moves.push(...moves.map((move) => ({ ...move, seenAt })));
  },

  render() {
    const withCommands = byId("filters").elements.commands.checked;
    const rows = (this.frozen ?? this.feed().events)
      .filter(({ event, level }) => withCommands || level !== "info" || !event.startsWith("command."))
      .slice(-EVENTS_LISTED)
      .reverse()
      .map((event) => this.rows.get(event) ?? this.rows.set(event, eventRow(event)).get(event));
    const empty = this.feed().cursor === null ? "Reading…" : "No event matches.";
    show(byId("events"), rows.length ? rows : h("li", { class: "empty muted" }, empty));
  },
};

function eventRow({ key, timestamp, level, event, by, ...fields }) {
  const text = (value) => (Array.isArray(value) ? value.map((item) => item ?? "none").join(", ") : String(value));
  const local = (name, value) => (DATED_FIELD.test(name) && Date.parse(value) ? when(value) : text(value));
  const details = Object.entries(fields).filter(([, value]) => value !== null && text(value));
  return h("li", { "data-key": key },
    moment(timestamp),
    badge(level, LEVEL_SIGNS[level]),
    h("b", null, event),
    h("span", null, by && h("strong", { class: "field" }, `by ${printable(by)} `), event === "route.changed" ? describeRouteChange(fields) : details.map(([name, value]) =>
      h("span", { class: "field" }, h("span", { class: "muted" }, name), ` ${printable(local(name, value).replaceAll("\n", " "))} `))));
}
