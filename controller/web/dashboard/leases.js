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
  answer: null, // makes the elements that say how the last action went

  choose(id) {
    [state.lease, this.isConfirming, this.answer] = [id, false, null];
    const lease = state.status.applications.find((each) => each.id === id);
    if (lease && holdsResources(lease)) view.reveal(...lease.points[0]);
    render();
    byId("leases").querySelector(".chosen")?.scrollIntoView({ block: "nearest" });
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
    const { stored, dropped, lost, pruned, last_error } = lease.data;
    const losses = Object.entries({ lost, dropped, pruned }).filter(([, count]) => count);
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
      lease.reason && h("p", { class: "muted" }, lease.reason),
      losses.length > 0 &&
        h("p", { class: "warn" }, "▲ Samples: ", joined(losses.map(([how, count]) => `${figure(count)} ${how}`))),
      last_error && h("pre", { class: "bad" }, "Last error: ", isChosen ? last_error : last_error.trim().split("\n").at(-1)),
      isChosen && [
        facts([
          ["Tenant", lease.tenant],
          ["Duration", duration(lease.duration_s)],
          ["Samples", figure(stored)],
          ...lease.points.slice(0, HOSTS_LISTED).map((point, number) => [`Point ${number}`, [
            place(point),
            lease.hosts[number] ? [" on ", nodeLink(lease.hosts[number])] : holdsResources(lease) && " has no host",
          ]]),
          ["And", lease.points.length > HOSTS_LISTED && `${lease.points.length - HOSTS_LISTED} more`],
        ]),
        this.actions(lease),
        h("div", { "data-key": "answer", role: "status", class: "advice" }, this.answer?.()),
      ]);
  },

  actions(lease) {
    const extend = (form) => this.extend(lease, () => parseDuration(form.elements.extra.value));
    return [
      holdsResources(lease) && h("form", { class: "row", onsubmit: submitted(extend) },
        h("input", { name: "extra", value: "1h", "aria-label": "Extend by", autocomplete: "off" }),
        h("button", null, "Extend")),
      h("div", { class: "row", "data-key": "actions" },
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

const leaseLink = (id) =>
  h("button", { class: "link", "data-key": id, onclick: () => leasesPanel.choose(id) }, id);
