// The list of leases. The chosen one opens, with its hosts and what can be done to it.

const LEASE_SIGNS = {
  queued: ["…", "muted"],
  deploying: ["◐", "muted"],
  running: ["●", "good"],
  degraded: ["▲", "warn"],
  ending: ["◑", "muted"],
  completed: ["✓", "muted"],
  expired: ["▲", "warn"],
  cancelled: ["–", "muted"],
  failed: ["✕", "bad"],
};
const HOSTS_LISTED = 30;

const leasesPanel = {
  isConfirming: false,
  isBusy: false,
  listsAll: false, // of the chosen lease's points
  answer: null, // makes the elements that say how the last action went

  choose(id) {
    [state.lease, this.isConfirming, this.listsAll, this.answer] = [id, false, false, null];
    state.dock = id === null ? "events" : "output";
    const lease = chosenLease();
    if (lease && holdsResources(lease)) view.reveal(...lease.points[0]);
    render();
    // The name last, since the whole item may not fit.
    for (const part of byId("leases").querySelectorAll(".chosen, .chosen .name")) part.scrollIntoView({ block: "nearest" });
    refreshSoon();
  },

  render() {
    const all = state.status.applications.toReversed();
    const [open, ended] = [all.filter(isOpen), all.filter((lease) => !isOpen(lease))];
    show(byId("lease-count"), `${figure(open.length)} open`);
    show(byId("leases"),
      !open.length && h("li", { class: "muted" }, "No lease is open. Start one under New request."),
      [...open, ...ended].map((lease) => this.item(lease)));
  },

  item(lease) {
    const isChosen = lease.id === state.lease;
    const errorLines = lease.data.last_error.trim().split("\n").map(printable);
    const errorAge = lease.last_error_age_s === null ? "" : `, ${ago(lease.last_error_age_s)}`;
    const about = [counted(lease.points.length, "point"), lease.tenant !== state.status.caller && lease.tenant];
    const classes = present([isChosen && "chosen", !isOpen(lease) && "ended"]).join(" ");
    return h("li", { "data-key": lease.id, class: classes },
      h("div", { class: "row" },
        h("button", {
          class: "link name grow",
          "aria-expanded": isChosen,
          onclick: () => this.choose(isChosen ? null : lease.id),
        }, lease.id),
        badge(lease.state, LEASE_SIGNS[lease.state] ?? ["?", "muted"])),
      isOpen(lease) && h("div", { class: "row muted", "data-key": "time" },
        h("span", { class: "grow" }, joined(present(about), " · ")),
        `${duration(lease.remaining_s)} left`,
        holdsResources(lease) && gauge(lease.remaining_s / lease.duration_s)),
      lease.reason && h("p", { class: "muted" }, printable(lease.reason)),
      losses(lease.data).map((text) => h("p", { class: "warn" }, `▲ ${text}`)),
      lease.data.last_error &&
        h("pre", { class: "bad" }, `Last error${errorAge}: `, isChosen ? errorLines.join("\n") : errorLines.at(-1)),
      isChosen && [
        facts([
          ["Tenant", lease.tenant],
          ["Duration", duration(lease.duration_s)],
          ["Samples", figure(lease.data.stored)],
          ["Files", lease.data.files > 0 && figure(lease.data.files)],
          ...this.points(lease),
        ]),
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
      holdsResources(lease) && h("form", { class: "row", onsubmit: submitted(extend) },
        h("input", { name: "extra", value: "1h", "aria-label": "Extend by", autocomplete: "off" }),
        h("button", null, "Extend")),
      h("div", { class: "row", "data-key": "actions" },
        h("button", { onclick: () => outputPanel.reveal() }, "Its output"),
        h("button", { onclick: () => eventsPanel.filterBy({ request: lease.id }) }, "Its events"),
        isOpen(lease) && h("button", { class: "danger", onclick: () => this.cancel(lease) },
          this.isConfirming ? "Yes, cancel it" : "Cancel lease"),
        isOpen(lease) && this.isConfirming && h("button", { onclick: () => this.choose(lease.id) }, "Keep")),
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

function describePoint(lease, number) {
  const [host, lastAt] = [lease.hosts[number], lease.last_sample_at[number]];
  const end = lease.done.includes(number) ? badge("done", ["✓", "good"])
    : lease.left_out.includes(number) && badge("left out", ["✕", "bad"]);
  const last = lastAt ? moment(lastAt, `last sample ${ago(lease.last_sample_age_s[number])}`)
    : h("span", { class: "muted" }, isOpen(lease) && !end ? "no sample yet" : "no sample");
  return [
    place(lease.points[number]),
    host ? [" on ", nodeLink(host)] : holdsResources(lease) && !end && " has no host",
    h("p", null, joined(present([end, last]), " ")),
  ];
}

function losses({ lost, dropped, pruned, altered, lost_files, pruned_files, lost_lines, cuts }) {
  const line = (what, counts) => {
    const parts = Object.entries(counts).filter(([, count]) => count).map(([how, count]) => `${figure(count)} ${how}`);
    return parts.length > 0 && `${what}: ${parts.join(", ")}`;
  };
  return present([
    line("Samples", { lost, dropped, pruned, altered }),
    line("Files", { lost: lost_files, pruned: pruned_files }),
    line("Log lines", { lost: lost_lines }),
    cuts > 0 && `${counted(cuts, "cut")}: a host stopped without saving its output`,
  ]);
}

const leaseLink = (id) =>
  h("button", { class: "link", "data-key": id, onclick: () => leasesPanel.choose(id) }, id);
