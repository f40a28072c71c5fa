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
const ENDED_IN_STATUS = 20;

const leasesPanel = {
  actions: new Actions("lease-answer"),
  listsAll: false, // of the chosen lease's points

  start() {
    byId("lease-search").oninput = ({ target }) => {
      pastLeases.search(target.value.trim());
      if (state.status) this.render();
    };
  },

  choose(id, { withOutput = !hasYetToRun(state.leases.get(id)) } = {}) {
    [state.lease, this.listsAll] = [id, false];
    for (const actions of [this.actions, downloads]) actions.clear();
    if (withOutput) state.dock = id === null ? "events" : state.dock === "record" ? "record" : "output";
    const lease = chosenLease();
    const isListed = id === null || (lease ? isSought(lease) : pastLeases.found?.some((each) => each.id === id));
    if (!isListed) pastLeases.search((byId("lease-search").value = ""));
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
    const all = [...state.leases.values()].reverse().sort(byUrgency);
    const open = all.filter(isOpen).length;
    const [{ sought }, found] = [pastLeases, all.filter(isSought)];
    const listed = found.filter((lease, number) => number < LEASES_LISTED || lease.id === state.lease);
    const older = (pastLeases.found ?? []).filter(({ id }) => !found.some((lease) => lease.id === id));
    const hasNone = pastLeases.found && !pastLeases.problem && !found.length && !older.length;
    const note = (text) => h("li", { class: "muted" }, text);
    show(byId("lease-count"), `${figure(open)} open`);
    show(byId("leases"),
      sought ? hasNone && note("No lease matches.") : !open && note("No lease is open. Start one under New request."),
      listed.map((lease) => this.item(lease)),
      found.length > listed.length && note(`${figure(found.length - listed.length)} more; search to find them.`),
      older.map((lease) => pastLeases.item(lease)),
      pastLeases.notes().map(note),
      !sought && all.length - open >= ENDED_IN_STATUS && note("Search to find leases that ended earlier."));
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
    const [reason, record] = [reasonBesidesRisk(lease), recordPanel.of(lease)];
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
      lease.data.last_error && h("pre", { class: "bad" }, `Last error${errorAge}: `, errorLines.at(-1)),
      isChosen && errorLines.length > 1 &&
        h("details", null, h("summary", null, "The whole error"), h("pre", null, errorLines.join("\n"))),
      isChosen && [
        facts([
          ["Tenant", lease.tenant],
          ["Granted", lease.duration_s > 0 && duration(lease.duration_s) + (lease.times > 1 ? " for this run" : "")],
          // Its row is there before the record is, or the buttons would move under the pointer.
          ...(record ? datesOf(lease, record) : [["Started", !hasYetToRun(lease) && "…"]]),
          ["Samples", figure(lease.data.stored)],
          ["Files", lease.data.files > 0 && figure(lease.data.files)],
          ...this.points(lease),
        ]),
        plannedHandovers(lease.handovers),
        this.buttons(lease),
      ],
      this.actions.subject === lease.id && this.actions.element());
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

  buttons(lease) {
    return [
      isAdmitted(lease) && h("form", { class: "row", onsubmit: submitted((form) => this.extend(lease, form.elements.extra.value)) },
        h("input", { name: "extra", value: "1h", "aria-label": "Extend by", autocomplete: "off" }),
        h("button", null, lease.times > 1 ? `Extend run ${lease.run}` : "Extend")),
      h("div", { class: "row", "data-key": "actions" },
        ["output", "record"].map((pane) => h("button", { onclick: () => revealPane(pane) }, `Its ${pane}`)),
        h("button", { onclick: () => eventsPanel.filterBy({ request: lease.id }) }, "Its events"),
        (isAdmitted(lease) || lease.starts_at) && h("button", { onclick: () => calendarPanel.reveal(lease) }, "Its bookings"),
        isOpen(lease) && h("button", { class: "danger", onclick: () => this.cancel(lease) }, "Cancel lease")),
    ];
  },

  extend(lease, typed) {
    const { id, run, times } = lease;
    this.actions.run({ subject: id, key: `extend ${id} ${typed}` }, async () => {
      const extra_s = parseDuration(typed);
      const outcome = await call("POST", `${leasePath(id)}/extend`, { extra_s });
      const holds = () => state.leases.get(id)?.run === run && isAdmitted(state.leases.get(id));
      const which = times > 1 ? `: run ${run} alone, of ${times}` : "";
      if (outcome.admitted) return { say: () => success(`Extended by ${exactDuration(extra_s)}${which}`), holds };
      const fits = outcome.suggestions.extra_s && exactDuration(outcome.suggestions.extra_s);
      const say = () => [
        h("p", { class: "bad" }, "✕ Not extended; the lease is as it was"),
        fits ? h("button", { onclick: () => this.extend(lease, fits) }, `Extend by ${fits}, which fits`)
          : h("p", null, "No shorter extension was found to fit."),
        obstacles({ ...outcome, refused_run: null }),
      ];
      return { say, holds };
    });
  },

  cancel({ id, run, times }) {
    const runs = times === 1 ? "" : run === times ? `run ${run} of ${times}` : `runs ${run} to ${times} of ${times}`;
    const consequence = `${runs ? `This cancels ${runs}` : "It ends now"}, and cannot be undone. What it has delivered is kept.`;
    const ask = { question: `Cancel the lease ${id}?`, consequence, yes: "Yes, cancel it", no: "Keep" };
    this.actions.run({ subject: id, key: `cancel ${id}`, ask }, async () => {
      const { state: now } = await call("DELETE", leasePath(id));
      return { say: () => (now === "cancelled" ? success(`Cancelled ${runs}`) : caution(`Not cancelled: it is already ${now}`)) };
    });
  },
};

function revealPane(pane) {
  byId(`${pane}-tab`).click();
  byId(`${pane}-pane`).focus({ preventScroll: true });
  byId("dock").scrollIntoView({ block: "nearest" });
}

const isSought = (lease) =>
  present([lease.id, lease.tenant, phase(lease), lease.at_risk && "at risk"]).join(" ").toLowerCase().includes(pastLeases.sought.toLowerCase())
  || pastLeases.found?.some(({ id }) => id === lease.id);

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
  const last = lastAt ? moment(lastAt, `last ${lease.data.files ? "output" : "sample"} ${ago(lease.last_sample_age_s[number])}`)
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
