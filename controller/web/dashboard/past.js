// The leases that the controller remembers, but no longer lists in its status.

const SEARCH_DELAY_MS = 200;
const LEASES_PER_PAGE = 200; // as in the API

const pastLeases = {
  sought: "",
  found: null, // their summaries, newest first; null while they are read
  hasMore: false,
  knownSince: null,
  problem: "",
  timer: 0,

  search(sought) {
    clearTimeout(this.timer);
    [this.sought, this.found, this.problem] = [sought, null, ""];
    if (sought) this.timer = setTimeout(() => this.read(sought), SEARCH_DELAY_MS);
  },

  async read(sought) {
    const isEndState = Object.hasOwn(LEASE_SIGNS, sought.toLowerCase()) && !["reserved", ...OPEN_STATES].includes(sought.toLowerCase());
    const queries = present([{ text: sought }, isEndState && { state: sought.toLowerCase() }]);
    const [pages, error] = await settled(() => Promise.all(queries.map((query) => call("GET", `leases?${new URLSearchParams(query)}`))));
    const hasMore = pages?.some((page) => page.leases.length === LEASES_PER_PAGE);
    // A page has the oldest matches, which may leave out the very lease that is named.
    const [named] = hasMore ? await settled(() => call("GET", `${leasePath(sought)}/record`)) : [];
    if (sought !== this.sought) return;
    const all = present([pages?.map((page) => page.leases), named]);
    this.found = [...new Map(all.map((lease) => [lease.id, lease])).values()].reverse();
    [this.hasMore, this.knownSince, this.problem] = [hasMore, pages?.[0].known_since, error?.message ?? ""];
    leasesPanel.render();
  },

  /** Adds the chosen lease to those of a status, if it is not among them. */
  async recall(leases) {
    const id = state.lease;
    if (id === null || leases.has(id)) return;
    const [lease, error] = await settled(() => call("GET", leasePath(id)));
    if (error && error.status !== 404) throw error;
    if (error) [state.lease, this.problem] = [null, error.message];
    else leases.set(id, lease);
  },

  item({ id, state: word, tenant, started_at, ended_at }) {
    return h("li", { "data-key": id, class: "ended" },
      h("div", { class: "row" },
        h("button", { class: "link name grow", "aria-expanded": false, onclick: () => leasesPanel.choose(id) }, id),
        badge(word, LEASE_SIGNS[word] ?? ["?", "muted"])),
      h("p", { class: "muted" }, joined(present([
        ended_at && (started_at ? period(started_at, ended_at) : `ended ${when(ended_at)}`),
        tenant !== state.status.caller && tenant,
      ]), " · ")));
  },

  notes() {
    return present([
      this.problem && `✕ ${printable(this.problem)}`,
      this.sought && !this.found && "Searching the older leases…",
      this.found && this.hasMore && "There are more matches; type more of the id.",
      this.found && this.knownSince && `Leases that ended before ${when(this.knownSince)} may be forgotten.`,
    ]);
  },
};
