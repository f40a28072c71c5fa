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
/** The question before nodes go out of service, if one is a sink, or hosts or relays a lease at that time. */
function askOfOutage(nodes, question, yes, { isNow = true } = {}) {
  const leases = isNow ? [...new Set([...nodes, ...behind(nodes)].flatMap((node) => node.running))] : [];
  const consequence = `A point with no other host or route stops meanwhile.${leases.length ? ` This now affects ${some(leases)}.` : ""}`;
  return (leases.length > 0 || nodes.some((node) => node.sink)) && { question, consequence, yes };
}

function drawText({ used_w, file_w, measured_w, error_w }) {
  const file = `${watts(file_w)} by the site file`;
  if (measured_w === null) return used_w === file_w ? `${file}; not measured yet` : `${watts(used_w)} learned; ${file}`;
  return `${watts(measured_w)} ± ${Number(error_w.toPrecision(1))} measured; ${file}; ${watts(used_w)} is booked`;
}

const lifeText = (node) => (!node.online ? "unknown" : node.life_s === null ? "no drain yet" : duration(node.life_s));

/** How a battery's projected life compares with the time to the next service. */
function serviceMargin(node) {
  const wait_s = state.status.season?.service_in_s;
  if (!(wait_s > 0 && node.online && node.life_s !== null)) return null;
  const spare_s = node.life_s - wait_s;
  if (spare_s >= 0) return `${duration(spare_s, 1)} to spare`;
  // Unless it misses the service even when idle, that depends on leases that are yet to be admitted.
  return node.misses_service ? badge(`${duration(-spare_s, 1)} short`, RISK_SIGN) : `${duration(-spare_s, 1)} short at this pace`;
}

function batteryText(node) {
  const [level_j, basis] = level(node);
  const amount = `${percent(charge(node))}, ${joules(level_j)}`;
  if (basis === "estimated") return `${amount} estimated`;
  const last = (basis === "last" || node.asleep_until) && node.last_reading;
  return last ? `${amount} at its last reading, ${when(last.time)} (${ago(last.age_s)})` : `${amount} measured`;
}

/** All that a search finds it by. */
const nodeWords = (node) => present([
  node.id, condition(node), node.sensors, node.tags, grade(node.link_quality), node.holds.map((hold) => hold.cause),
  !node.online && "offline", isHeld(node) && !node.drained && "held", isLow(node) && "low", node.sink && "sink",
  isOnIp(node) && "on IP", node.encrypted === false && "unencrypted", node.misses_service && "misses its service",
]);

const nodesPanel = {
  actions: new Actions("node-answer"),

  start() {
    byId("node-search").oninput = () => state.status && this.render();
  },

  choose(id) {
    [state.node, state.pane] = [id, "nodes"];
    this.actions.clear();
    const node = state.nodes.get(id);
    if (node) view.reveal(node.x, node.y);
    render();
    byId("nodes-pane").scrollTop = 0;
    if (node) byId("node").scrollIntoView({ block: "nearest" });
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
    show(byId("node"), node && this.detail(node, state.detail?.id === node.id ? state.detail : null), this.actions.element());

    const sought = byId("node-search").value.trim().toLowerCase();
    const urgency = (each) => (!each.online ? 0 : isInTrouble(each) ? 1 : 2 + (charge(each) ?? 2));
    const found = state.status.nodes
      .filter((each) => nodeWords(each).join(" ").toLowerCase().includes(sought))
      .sort((a, b) => urgency(a) - urgency(b));
    const unlisted = found.length - NODES_LISTED;
    show(byId("nodes"),
      table(["Node", "State", "Airtime", "Battery"], found.slice(0, NODES_LISTED).map((each) =>
        h("tr", { "data-key": each.id, class: each === node ? "chosen" : null }, cells(
          nodeLink(each.id),
          [nodeBadge(each), each.asleep_until && h("small", { class: "muted" }, each.asleep_for_s ? ` until ${stamp(each.asleep_until).slice(0, -3)}` : " due now")],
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
    const margin = serviceMargin(node);
    const button = (text, onclick) => h("button", { "data-key": text, onclick }, text);
    return h("div", { class: "block", "data-key": node.id },
      h("div", { class: "row" },
        h("h3", null, node.id),
        nodeBadge(node),
        h("span", { class: "grow muted" }, place([node.x, node.y])),
        h("button", { "aria-label": "Close the detail", onclick: () => this.choose(null) }, "×")),
      [...node.holds.map(describeHold), ...node.notes]
        .map((text) => h("p", { class: "warn" }, `▲ ${printable(text)}`)),
      node.online && detail?.history.length > 0 && batteryChart(detail),
      facts([
        ["Last seen", !node.online && (node.last_seen ? ago(node.last_seen_age_s) : "never")],
        ["Due back", node.asleep_until && whenAndWait(node.asleep_until, node.asleep_for_s)],
        ["Checks in", node.check_in_s > 0 && `every ${duration(node.check_in_s)}`],
        ["Stays up", printable(node.stays_up)],
        ["Kept up", node.kept_up_until && `${node.asleep_until ? "from its check-in " : ""}until ${when(node.kept_up_until)}`],
        ["Battery", hasBattery ? batteryText(node) : "none; on mains"],
        ["Projected life", hasBattery && node.online && [lifeText(node), node.misses_service && [" ", badge("misses its service", RISK_SIGN)]]],
        ["At the service", margin && [margin, `, on ${dayOf(state.status.season.service_at)}`]],
        ["Board awake", detail?.idle && drawText(detail.idle)],
        [node.check_in_s ? "With check-ins" : "Board asleep", detail?.sleep && drawText(detail.sleep)],
        ["After its leases", hasBattery && node.online && detail && `${joules(detail.residual_j)} by the ledger`],
        ["Route", isOnIp(node) ? "its own, over IP: no relay and no airtime" : onward.length > 0 && [
          joined(onward.map((hop) => nodeLink(hop.id)), " → "), `, ${percent(node.airtime)} airtime`]],
        ["Link quality", onward.length > 0 && linkQuality(node)],
        ["Runs", joined(node.running.map(leaseLink))],
        ["In use", node.online && !staleness() && node.memory_kb !== null &&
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
          !node.drained && button("Drain", () => this.drain(node)),
          node.holds.some((hold) => !hold.sensor) && button("Resume", () => this.resume(node)),
          node.check_in_s > 0 && button(node.kept_up_until ? "Let it sleep" : `Keep up for ${duration(KEEP_UP_S)}`, () => this.keepUp(node)),
          hasBattery && button("Battery replaced", () => this.replaceBattery(node)),
          button("Book maintenance", () => servicePanel.bookFor(node.id)),
        ]));
  },

  drain(node) {
    const ask = askOfOutage([node], `Drain ${node.sink ? "the sink " : ""}${node.id}?`, "Yes, drain it");
    this.act(node, "drain", { ask, say: () => success(`Drained ${node.id}`), holds: (now) => now.drained });
  },

  /** It says what still keeps the node from work, for as long as the node is not drained again. */
  resume(node) {
    const say = (now) => {
      const causes = present([!now.online && `${now.id} is offline`, now.online && now.hops === null && !isHeld(now) && `${now.id} has no route`,
        now.holds.filter((hold) => !hold.request).map((hold) => hold.text)]);
      return causes.length ? caution(`Resumed, but ${printable(causes.join("; "))}`) : success(`Back in service: ${node.id}`);
    };
    this.act(node, "resume", { say, holds: (now) => !now.drained });
  },

  replaceBattery(node) {
    const consequence = "The ledger then counts it as full, and admits leases on that charge.";
    const ask = { question: `Has ${node.id} got a new battery?`, consequence, yes: "Yes, count it as full" };
    this.act(node, "battery-replaced", { ask, say: () => success(`Counted as full: ${node.id}`), holds: (now) => now.ledger_j > 0.95 * now.capacity_j });
  },

  keepUp(node) {
    const duration_s = node.kept_up_until ? 0 : KEEP_UP_S;
    const say = (now) => success(!duration_s ? `${node.id} may go down again`
      : now.asleep_until ? `${node.id} will stay up from its next check-in` : `Kept up: ${node.id}`);
    this.act(node, "keep-up", { body: { duration_s }, say, holds: (now) => Boolean(now.kept_up_until) === Boolean(duration_s) });
  },

  /** `say` and `holds` get the node as it is by then. */
  act({ id }, route, { ask, body, say, holds }) {
    this.actions.run({ key: `${id} ${route} ${body?.duration_s}`, ask }, async () => {
      const { node, moves, at_risk, cut_off } = await call("POST", `${nodePath(id)}/${route}`, body);
      const answeredAt = performance.now();
      const now = () => (state.askedAt > answeredAt && state.nodes.get(id)) || node;
      const moved = () => moves.map((move) => h("p", null, describeMove(move)));
      const cutOff = () => cut_off.length > 0 && caution(`No route is left for ${some(cut_off)}`);
      return { say: () => [say(now()), moved(), cutOff(), putsAtRisk(at_risk)], holds: () => holds(now()) };
    });
  },
};

function nodeBadge(node) {
  const word = condition(node);
  if (staleness()) return badge(`was ${word}`, ["?", "muted"]);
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
