// The list of nodes, those in trouble first, under the chosen node's detail.

const NODE_SIGNS = {
  offline: ["✕", "bad"],
  drained: ["‖", "warn"],
  held: ["‖", "warn"],
  "no route": ["◌", "warn"],
  awake: ["●", "good"],
  asleep: ["○", "muted"],
  idle: ["○", "muted"],
  missed: ["▲", "warn"],
  sink: ["■", ""],
};
const GRADE_SIGNS = { good: ["●", "good"], fair: ["◐", ""], weak: ["▲", "bad"] };
const DOWN_SIGN = ["☾", "muted"];
const NODES_LISTED = 40;
const KEEP_UP_S = 3600;

const watts = (value) => `${Number(value.toPrecision(4))} W`;
const drawText = ({ used_w, file_w }) =>
  (used_w === file_w ? `${watts(file_w)}, by the site file` : `${watts(used_w)} learned (file: ${watts(file_w)})`);

const nodesPanel = {
  isConfirming: false,
  answer: null, // makes the elements that say how the last action went

  start() {
    byId("node-search").oninput = () => state.status && this.render();
  },

  choose(id) {
    [state.node, state.pane, this.isConfirming, this.answer] = [id, "nodes", false, null];
    const node = state.nodes.get(id);
    if (node) view.reveal(node.x, node.y);
    render();
    byId("nodes-pane").scrollTop = 0;
    refreshSoon();
  },

  /** Focus follows to the detail, which may be far from the link. */
  visit(id) {
    this.choose(id);
    byId("node").focus();
  },

  async refresh() {
    if (state.nodes.has(state.node)) state.detail = await call("GET", nodePath(state.node));
  },

  render() {
    const node = state.nodes.get(state.node);
    show(byId("node"), node && this.detail(node, state.detail?.id === node.id ? state.detail : null));

    const sought = byId("node-search").value.trim().toLowerCase();
    const urgency = (each) => (!each.online ? 0 : isInTrouble(each) ? 1 : 2 + (charge(each) ?? 2));
    const words = (each) => present([each.id, condition(each), isOnIp(each) && "on IP", grade(each.link_quality), each.sensors]);
    const found = state.status.nodes
      .filter((each) => words(each).join(" ").toLowerCase().includes(sought))
      .sort((a, b) => urgency(a) - urgency(b));
    const unlisted = found.length - NODES_LISTED;
    show(byId("nodes"),
      table(["Node", "State", "Airtime", "Battery"], found.slice(0, NODES_LISTED).map((each) =>
        h("tr", { "data-key": each.id, class: each === node ? "chosen" : null }, cells(
          nodeLink(each.id),
          [nodeBadge(each), each.asleep_until && h("small", { class: "muted" }, ` ${dueText(each)}`)],
          isOnIp(each) ? h("span", { class: "muted" }, "on IP") : each.airtime > 0 && percent(each.airtime),
          [isLow(each) && badge("low ", ["▲", "warn"]), chargeText(each),
            charge(each) !== null && gauge(charge(each), isLow(each) ? "warn" : "good")],
        )))),
      !found.length && h("p", { class: "muted" }, "No node matches."),
      unlisted > 0 && h("p", { class: "muted" }, `${figure(unlisted)} more; search to find them.`));
  },

  detail(node, detail) {
    const [, ...onward] = routeOf(node.id);
    const hasBattery = charge(node) !== null;
    const level = isEstimated(node) ? node.ledger_j : node.battery_j;
    return h("div", { class: "block", "data-key": node.id },
      h("div", { class: "row" },
        h("h3", null, node.id),
        nodeBadge(node),
        h("span", { class: "grow muted" }, place([node.x, node.y])),
        h("button", { "aria-label": "Close the detail", onclick: () => this.choose(null) }, "×")),
      [...node.holds.map(describeHold), ...node.notes]
        .map((text) => h("p", { class: "warn" }, `▲ ${printable(text)}`)),
      detail?.history.length > 0 && batteryChart(detail),
      facts([
        ["Last seen", !node.online && (node.last_seen ? ago(node.last_seen_age_s) : "never")],
        ["Due back", node.asleep_until && whenAndWait(node.asleep_until, node.asleep_for_s)],
        ["Checks in", node.check_in_s > 0 && `every ${duration(node.check_in_s)}`],
        ["Stays up", printable(node.stays_up)],
        ["Kept up", node.kept_up_until && `${node.asleep_until ? "from its check-in " : ""}until ${when(node.kept_up_until)}`],
        ["Battery", hasBattery
          ? `${percent(charge(node))}, ${joules(level)} ${isEstimated(node) ? "estimated" : "measured"}`
          : "none; on mains"],
        ["Projected life", hasBattery && detail && [
          detail.life_s === null ? "no drain so far" : duration(detail.life_s),
          detail.misses_service && [" ", badge("misses its service", RISK_SIGN)]]],
        ["Board awake", detail?.idle && drawText(detail.idle)],
        [node.check_in_s ? "With check-ins" : "Board asleep", detail?.sleep && drawText(detail.sleep)],
        ["After its leases", hasBattery && detail && `${joules(detail.residual_j)} by the ledger`],
        ["Route", isOnIp(node) ? "its own, over IP: no relay and no airtime" : onward.length > 0 && [
          joined(onward.map((hop) => nodeLink(hop.id)), " → "), `, ${percent(node.airtime)} airtime`]],
        ["Link quality", onward.length > 0 && linkQuality(node)],
        ["Runs", joined(node.running.map(leaseLink))],
        ["In use", node.online && node.memory_kb !== null &&
          `${figure(node.cpu_percent)}% CPU, ${figure(node.memory_kb)} kB`],
        ["Free", detail && `${figure(detail.free_cpu_mips)} MIPS, ${figure(detail.free_memory_kb)} kB`],
        ["Senses", `${node.sensors.join(", ")} within ${figure(node.sensing_range_m)} m`.trim()],
        ["Tags", printable(node.tags.join(", "))],
        ["Link", detail?.link],
        ["Sandbox", node.guards.join(", ")],
        ["Agent", node.agent_version && printable(node.agent_version)],
        ["Last errors", detail?.errors.toReversed().map((error) =>
          h("div", null, `${ago(error.age_s)}: ${printable(error.text)}`))],
      ]),
      h("div", { class: "row", "data-key": "actions" },
        h("button", { onclick: () => eventsPanel.filterBy({ node: node.id }) }, "Its events"),
        h("button", { onclick: () => requestPanel.addNode(node.id) }, "Add to request"),
        isOperator() && [
          !node.drained && h("button", { onclick: () => this.act(node, "drain", "Drained") }, "Drain"),
          node.holds.some((hold) => !hold.sensor) && h("button", { onclick: () => this.act(node, "resume", "Back in service") }, "Resume"),
          node.check_in_s > 0 && h("button", { onclick: () => this.keepUp(node, node.kept_up_until ? 0 : KEEP_UP_S) },
            node.kept_up_until ? "Let it sleep" : `Keep up for ${duration(KEEP_UP_S)}`),
          hasBattery && h("button", { onclick: () => this.replaceBattery(node) },
            this.isConfirming ? "Yes, count it as full" : "Battery replaced"),
        ]),
      h("div", { "data-key": "answer", role: "status" }, this.answer?.()));
  },

  replaceBattery(node) {
    this.isConfirming = !this.isConfirming;
    if (this.isConfirming) render();
    else this.act(node, "battery-replaced", "Counted as full");
  },

  keepUp(node, duration_s) {
    const kept = node.asleep_until ? "It will stay up from its next check-in" : "Kept up";
    this.act(node, "keep-up", duration_s ? kept : "It may go down again", { duration_s });
  },

  async act(node, action, done, body) {
    const answer = await call("POST", `${nodePath(node.id)}/${action}`, body).then(
      ({ moves }) => () => h("p", null, joined([`✓ ${done}`, ...moves.map(describeMove)], "; ")),
      (error) => () => failure(error),
    );
    if (state.node === node.id) this.answer = answer;
    render();
    refreshSoon();
  },
};

function nodeBadge(node) {
  const word = condition(node);
  return badge(word, word === "asleep" && state.hasCheckIns ? DOWN_SIGN : NODE_SIGNS[word]);
}

function describeHold({ text, request, remaining_s: left, ends }) {
  return `${text}${request ? ` (only for ${request})` : ""}; ends ${left === null ? "" : `in ${duration(left)} `}${ends}`;
}

function linkQuality({ link_quality: quality }) {
  if (quality === null) return "not measured; guessed from positions";
  return [badge(grade(quality), GRADE_SIGNS[grade(quality)]), `, ${percent(quality)} (ETX ${figure(1 / quality)})`];
}

const nodeLink = (id) => h("button", { class: "link", "data-key": id, onclick: () => nodesPanel.visit(id) }, id);
