// The header's figures, the banner for trouble, and each tenant's usage.

const summaryPanel = {
  render() {
    const { site, token_name: name, caller, strategy, nodes, applications, season } = state.status;
    const count = (test) => nodes.filter(test).length;
    const offline = count((node) => !node.online);
    const short = count((node) => node.misses_service);
    const holding = applications.filter(holdsResources);
    const most = (candidates, value) =>
      candidates.reduce((best, node) => (best && value(best) >= value(node) ? best : node), null);
    const weakest = most(nodes.filter((node) => charge(node) !== null), (node) => -charge(node));
    const busiest = most(nodes.filter((node) => node.airtime > 0), (node) => node.airtime);
    const lossiest = most(nodes.filter((node) => node.link_quality !== null), (node) => -node.link_quality);
    const sleepers = nodes.filter((node) => node.asleep_until);
    const next = most(sleepers, (node) => -node.asleep_for_s);
    const points = holding.reduce((sum, lease) => sum + lease.points.length, 0);
    const [degraded, reserved, waiting, atRisk] = [(lease) => lease.state === "degraded", (lease) => lease.reserved, isWaiting, (lease) => lease.at_risk]
      .map((test) => applications.filter(test).length);
    const figures = [
      ["Online", `${figure(nodes.length - offline)} of ${figure(nodes.length)}`,
        offline > 0 && badge(`${figure(offline)} offline`, NODE_SIGNS.offline)],
      ["Awake", figure(count((node) => node.awake))],
      state.hasCheckIns && ["Asleep", figure(sleepers.length), next && h("span", { class: "muted" }, `first ${dueText(next)}`)],
      ["Leases", figure(holding.length), h("span", { class: "muted" }, `with ${counted(points, "point")}`)],
      degraded > 0 && ["Degraded", badge(figure(degraded), LEASE_SIGNS.degraded)],
      reserved > 0 && ["Reserved", figure(reserved)],
      waiting > 0 && ["Queued", figure(waiting)],
      atRisk > 0 && ["At risk", badge(figure(atRisk), RISK_SIGN)],
      ["Lowest battery", weakest ? chargeText(weakest) : "none", weakest && nodeLink(weakest.id)],
      short > 0 && ["Will miss service", badge(figure(short), RISK_SIGN)],
      ["Busiest link", busiest ? percent(busiest.airtime) : "idle", busiest && nodeLink(busiest.id)],
      lossiest && ["Lowest link quality", percent(lossiest.link_quality), nodeLink(lossiest.id)],
      season?.service_at && ["Next service", dayOf(season.service_at), season.service_in_s < 0
        ? badge("overdue", RISK_SIGN) : h("span", { class: "muted" }, `in ${duration(season.service_in_s)}`)],
    ].filter(Boolean);
    document.title = `${offline ? `(${offline} offline) ` : ""}${site} · vsn`;
    show(byId("site"), site);
    show(byId("identity"), `${name || caller} · ${strategy} strategy`);
    show(byId("summary"), figures.map(([term, value, note]) =>
      h("div", { "data-key": term }, h("dt", null, term), h("dd", null, value, " ", h("small", null, note)))));
    this.renderUsage();
    this.renderOverdue(season);
  },

  /** Without the time since, or a screen reader would announce it again at every poll. */
  renderOverdue(season) {
    const advice = isOperator() ? "Change them, and start a season under Service." : "Ask the operator.";
    show(byId("overdue"), season?.service_in_s < 0 &&
      `▲ The service date, ${dayOf(season.service_at)}, has passed: the batteries are due to be changed. ${advice}`);
  },

  renderUsage() {
    const within = (used, quota, format) => format(used) + (quota === null ? "" : ` / ${format(quota)}`);
    show(byId("usage"), table(["Tenant", "Points", "Energy", "Point-hours"], state.usage.map((tenant) =>
      h("tr", null, cells(
        [tenant.name, tenant.revoked && " (revoked)"],
        within(tenant.points, tenant.quota.points, figure),
        within(tenant.used_j, tenant.quota.energy_j, joules),
        figure(tenant.point_hours),
      )))));
  },

  renderTrouble() {
    const stale = staleness();
    const { disk, site_fault: siteFault } = state.status ?? {};
    const faults = present([
      disk?.trouble && `Disk: ${disk.trouble}.`,
      siteFault && `The site file is not in force: ${siteFault}.`,
    ]);
    show(byId("trouble"), printable(present([stale?.text, faults]).join(" ")));
    show(byId("liveness"), !stale ? badge("live", ["●", "good"]) : badge(stale.word, stale.text ? ["✕", "bad"] : ["…", "muted"]));
    byId("app").classList.toggle("stale", Boolean(stale));
    if (stale) document.title = `(${stale.word}) ${state.status?.site ?? ""} · vsn`;
  },
};
