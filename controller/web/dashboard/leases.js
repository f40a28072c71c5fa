// The list of leases. The chosen one opens, with its hosts and what can be done to it.

const LEASE_SIGNS = {
  queued: ["…", "muted"],
  reserved: ["◷", "reserved"],
  deploying: ["◐", "muted"],
  running: ["●", "good"],
  degraded: ["▲", "warn"],
  ending: ["◑", "muted"],
  completed: ["✓", "muted"],
  expired: ["▲", "warn"],
  cancelled: ["–", "muted"],
  failed: ["✕", "bad"],
};
const RISK_SIGN = ["▲", "bad"];
const HOSTS_LISTED = 30;
const LEASES_LISTED = 60;

const leasesPanel = {
  isConfirming: false,
  isBusy: false,
  listsAll: false, // of the chosen lease's points
  answer: null, // makes the elements that say how the last action went

  start() {
    byId("lease-search").oninput = () => state.status && this.render();
  },

  choose(id, { withOutput = !hasYetToRun(state.leases.get(id)) } = {}) {
    [state.lease, this.isConfirming, this.listsAll, this.answer] = [id, false, false, null];
    if (withOutput) state.dock = id === null ? "events" : "output";
    const lease = chosenLease();
    if (lease && isAdmitted(lease)) view.reveal(...lease.points[0]);
    render();
    // The name last, since the whole item may not fit.
    for (const part of byId("leases").querySelectorAll(".chosen, .chosen .name")) part.scrollIntoView({ block: "nearest" });
    refreshSoon();
  },

  /** From the calendar, which keeps its room while focus follows to the lease. */
  visit(id) {
    this.choose(id, { withOutput: false });
    byId("leases").querySelector(".chosen .name")?.focus();
  },

  render() {
    const all = state.status.applications.toReversed().sort(byUrgency);
    const open = all.filter(isOpen).length;
    const sought = byId("lease-search").value.trim().toLowerCase();
    const words = (lease) => present([lease.id, lease.tenant, phase(lease), lease.at_risk && "at risk"]);
    const found = all.filter((lease) => lease.id === state.lease || words(lease).join(" ").toLowerCase().includes(sought));
    const listed = found.filter((lease, number) => number < LEASES_LISTED || lease.id === state.lease);
    const note = (text) => h("li", { class: "muted" }, text);
    show(byId("lease-count"), `${figure(open)} open`);
    show(byId("leases"),
      sought ? !found.length && note("No lease matches.") : !open && note("No lease is open. Start one under New request."),
      listed.map((lease) => this.item(lease)),
      found.length > listed.length && note(`${figure(found.length - listed.length)} more; search to find them.`));
  },

  item(lease) {
    const isChosen = lease.id === state.lease;
    const errorLines = lease.data.last_error.trim().split("\n").map(printable);
    const errorAge = lease.last_error_age_s === null ? "" : `, ${ago(lease.last_error_age_s)}`;
    const about = [
      counted(lease.points.length, "point"),
      lease.times > 1 && `run ${lease.run} of ${lease.times}`,
      lease.tenant !== state.status.caller && lease.tenant,
    ];
    const reason = reasonBesidesRisk(lease);
    const classes = present([isChosen && "chosen", !isOpen(lease) && "ended"]).join(" ");
    return h("li", { "data-key": lease.id, class: classes },
      h("div", { class: "row" },
        h("button", {
          class: "link name grow",
          "aria-expanded": isChosen,
          onclick: () => this.choose(isChosen ? null : lease.id),
        }, lease.id),
        badge(phase(lease), LEASE_SIGNS[phase(lease)] ?? ["?", "muted"])),
      lease.at_risk && h("p", { class: "risk bad", "data-key": "risk" }, h("b", null, "▲ At risk: "), printable(lease.at_risk)),
      isOpen(lease) && h("div", { class: "row muted", "data-key": "time" },
        h("span", { class: "grow" }, joined(present(about), " · ")),
        timeLeft(lease),
        holdsResources(lease) && gauge(lease.remaining_s / lease.duration_s)),
      lease.starts_at && h("p", { "data-key": "start" },
        `${lease.reserved ? "Starts" : "Has a place at"} ${whenAndWait(lease.starts_at, lease.starts_in_s)}`),
      !isChosen && lease.handovers.length > 0 && h("p", { class: "muted" },
        `${counted(lease.handovers.length, "hand-over")} planned, the next in ${duration(Math.max(lease.handovers[0].in_s, 0))}`),
      reason && h("p", { class: "muted" }, printable(reason)),
      losses(lease.data).map((text) => h("p", { class: "warn" }, `▲ ${text}`)),
      lease.data.last_error &&
        h("pre", { class: "bad" }, `Last error${errorAge}: `, isChosen ? errorLines.join("\n") : errorLines.at(-1)),
      isChosen && [
        facts([
          ["Tenant", lease.tenant],
          ["Duration", lease.duration_s > 0 && duration(lease.duration_s)],
          ["Samples", figure(lease.data.stored)],
          ["Files", lease.data.files > 0 && figure(lease.data.files)],
          ...this.points(lease),
        ]),
        plannedHandovers(lease.handovers),
        this.actions(lease),
        h("div", { "data-key": "answer", role: "status", class: "advice" }, this.answer?.()),
      ]);
  },

  points(lease) {
    const listed = this.listsAll ? lease.points : lease.points.slice(0, HOSTS_LISTED);
    const unlisted = lease.points.length - listed.length;
    const listAll = () => {
      this.listsAll = true;
      render();
    };
    return [
      ...listed.map((_, number) => [`Point ${number}`, describePoint(lease, number)]),
      ["And", unlisted > 0 && h("button", { class: "link", onclick: listAll }, `${figure(unlisted)} more`)],
    ];
  },

  actions(lease) {
    const extend = (form) => this.extend(lease, () => parseDuration(form.elements.extra.value));
    return [
      isAdmitted(lease) && h("form", { class: "row", onsubmit: submitted(extend) },
        h("input", { name: "extra", value: "1h", "aria-label": "Extend by", autocomplete: "off" }),
        h("button", null, "Extend")),
      h("div", { class: "row", "data-key": "actions" },
        h("button", { onclick: () => outputPanel.reveal() }, "Its output"),
        h("button", { onclick: () => eventsPanel.filterBy({ request: lease.id }) }, "Its events"),
        (isAdmitted(lease) || lease.starts_at) && h("button", { onclick: () => calendarPanel.reveal(lease) }, "Its bookings"),
        isOpen(lease) && h("button", { class: "danger", onclick: () => this.cancel(lease) },
          this.isConfirming ? "Yes, cancel it" : "Cancel lease"),
        isOpen(lease) && this.isConfirming && h("button", { onclick: () => this.choose(lease.id, { withOutput: false }) }, "Keep")),
    ];
  },

  extend(lease, readSeconds) {
    this.act(lease, async () => {
      const extra_s = readSeconds();
      const outcome = await call("POST", `${leasePath(lease.id)}/extend`, { extra_s });
      if (outcome.admitted) return () => h("p", { class: "good" }, `✓ Extended by ${duration(extra_s)}`);
      return () => [h("p", { class: "bad" }, "✕ Not extended; the lease is as it was"), obstacles(outcome)];
    });
  },

  cancel(lease) {
    this.isConfirming = !this.isConfirming;
    if (this.isConfirming) return render();
    this.act(lease, async () => {
      await call("DELETE", leasePath(lease.id));
      return () => h("p", null, "Cancelled");
    });
  },

  async act(lease, action) {
    if (this.isBusy) return;
    this.isBusy = true;
    const answer = await action().catch((error) => () => failure(error));
    this.isBusy = false;
    if (state.lease === lease.id) this.answer = answer;
    render();
    refreshSoon();
  },
};

const hasYetToRun = (lease) => lease?.state === "queued" && lease.run === 1;

/** Those at risk, those that run, those to come by their start, those without one, and the ended. */
function byUrgency(a, b) {
  const rank = (lease) => (lease.at_risk ? 0 : !isOpen(lease) ? 4 : lease.state !== "queued" ? 1 : lease.starts_at ? 2 : 3);
  // In minutes, since a start is rounded afresh at each poll and equal ones must not trade places.
  const start = (lease) => (lease.starts_at ? Math.round(Date.parse(lease.starts_at) / MINUTE_MS) : 0);
  return rank(a) - rank(b) || start(a) - start(b);
}

function timeLeft(lease) {
  const time = duration(lease.remaining_s);
  return lease.reserved ? `for ${time}` : isWaiting(lease) ? `waits up to ${time}` : `${time} left`;
}

/** The controller repeats the risk among the reasons, for clients that know no `at_risk`. */
const reasonBesidesRisk = ({ reason, at_risk }) =>
  at_risk ? present(reason.split(`at risk: ${at_risk}`).map((part) => part.replace(/^; |; $/g, ""))).join("; ") : reason;

function describePoint(lease, number) {
  const [host, lastAt] = [lease.hosts[number], lease.last_sample_at[number]];
  const end = lease.done.includes(number) ? badge("done", ["✓", "good"])
    : [...lease.unreadable, ...lease.crashing].includes(number) ? badge("retrying", ["▲", "warn"])
    : lease.left_out.includes(number) && badge("left out", ["✕", "bad"]);
  const last = lastAt ? moment(lastAt, `last sample ${ago(lease.last_sample_age_s[number])}`)
    : h("span", { class: "muted" }, isOpen(lease) && !end ? "no sample yet" : "no sample");
  const named = lease.named[number];
  return [
    named && named === host ? ["node ", nodeLink(host)] : [
      named ? `node ${named}` : place(lease.points[number]),
      host ? [lease.reserved ? " planned on " : " on ", nodeLink(host)] : isAdmitted(lease) && !end && " has no host",
    ],
    (lastAt || lease.state !== "queued") && h("p", null, joined(present([end, last]), " ")),
  ];
}

function losses({ lost, dropped, pruned, altered, lost_files, pruned_files, lost_lines, cuts, missed }) {
  const line = (what, counts) => {
    const parts = Object.entries(counts).filter(([, count]) => count).map(([how, count]) => `${figure(count)} ${how}`);
    return parts.length > 0 && `${what}: ${parts.join(", ")}`;
  };
  return present([
    line("Samples", { missed, lost, dropped, pruned, altered }),
    line("Files", { lost: lost_files, pruned: pruned_files }),
    line("Log lines", { lost: lost_lines }),
    cuts > 0 && `${counted(cuts, "cut")}: a host stopped without saving its output`,
  ]);
}

const leaseLink = (id) =>
  h("button", { class: "link", "data-key": id, onclick: () => leasesPanel.choose(id) }, id);
