// What the page knows, and what is chosen in it. Change it, then call `render`.

const LOW_BATTERY = 0.2;
const BUSY_AIRTIME = 0.8;
const GOOD_QUALITY = 0.8; // `vsn site check` has the same
const WEAK_QUALITY = 0.5;
const MOVE_SHOWN_MS = 10_000;
const HOLDING_STATES = ["deploying", "running", "degraded"];
const OPEN_STATES = [...HOLDING_STATES, "queued", "ending"];

const state = {
  status: null,
  nodes: new Map(), // by id
  hasCheckIns: false, // some nodes go down when they are idle
  leases: new Map(), // by id
  usage: [],
  heardAt: null,
  askedAt: 0, // for `status`, by `performance.now`
  problem: "", // why the last poll failed
  moves: [], // recent `point.moved` events, with `seenAt`
  stage: "map", // the largest pane
  pane: "nodes",
  dock: "events", // the pane at the bottom
  node: null, // the chosen id
  detail: null,
  lease: null, // the chosen id
  points: [], // of the request being drafted: places, and ids of nodes
  outcome: null, // of its plan or its submission
};

const isOperator = () => state.status.caller === "operator";
const isOpen = (lease) => OPEN_STATES.includes(lease.state);
const chosenLease = () => state.leases.get(state.lease);
const holdsResources = (lease) => HOLDING_STATES.includes(lease.state);
const isAdmitted = (lease) => holdsResources(lease) || lease.reserved;
const isWaiting = (lease) => lease.state === "queued" && !lease.reserved;
const phase = (lease) => (lease.reserved ? "reserved" : lease.state);

function placeOf(point) {
  if (Array.isArray(point)) return point;
  const { x = 0, y = 0 } = state.nodes.get(point) ?? {};
  return [x, y];
}

/**
 * The one rule for staleness. What the page shows of the nodes is current only while the controller
 * answers and hears them. Returns why it is not, or null.
 */
function staleness() {
  if (state.problem) {
    const since = state.heardAt ? ` This is the site as of ${stamp(state.heardAt)}.` : "";
    return { word: "not live", text: `${state.problem}.${since} Trying again.` };
  }
  if (!state.status) return { word: "connecting", text: "" };
  const deaf = "The controller has lost its broker, so it cannot hear or steer the nodes. They are shown as they last were.";
  return state.status.broker_connected ? null : { word: "no broker", text: deaf };
}

/** A battery's joules, and their basis: "measured", "last" for a node that is not heard, or "estimated". */
function level(node) {
  const reading = node.gauge_doubt ? null : node.last_reading;
  if (reading && (!node.online || staleness())) return [reading.joules, "last"];
  const isMeasured = node.online && node.battery_j !== null && !node.gauge_doubt;
  return isMeasured ? [node.battery_j, "measured"] : [node.ledger_j, "estimated"];
}

/** The share that is left. Null on mains. */
function charge(node) {
  if (node.capacity_j === null) return null;
  return node.capacity_j ? clamp(level(node)[0] / node.capacity_j, 0, 1) : 0;
}

const isLow = (node) => (charge(node) ?? 1) < LOW_BATTERY;
const chargeText = (node) =>
  (charge(node) === null ? "mains" : { measured: "", last: "last ", estimated: "≈" }[level(node)[1]] + percent(charge(node)));

const isHeld = (node) => node.holds.some((hold) => !hold.request && !hold.sensor);

function condition(node) {
  if (isHeld(node) && !node.drained) return "held";
  if (!node.online) return "offline";
  if (node.drained) return "drained";
  if (node.missed_check_ins) return "missed";
  if (node.hops === null) return "no route";
  if (node.sink) return "sink";
  if (node.awake) return "awake";
  // Where nodes go down, only those that are down are called asleep.
  return state.hasCheckIns && !node.asleep_until ? "idle" : "asleep";
}

const dueText = (node) => (node.asleep_for_s ? `due in ${duration(node.asleep_for_s)}` : "due now");

const isInTrouble = (node) =>
  !node.online || node.holds.some((hold) => !hold.request) || node.hops === null || node.notes.length > 0;

/** The other nodes whose traffic goes through one of these. */
function behind(nodes) {
  const ids = new Set(nodes.map((node) => node.id));
  return state.status.nodes.filter((node) => !ids.has(node.id) && routeOf(node.id).some((hop) => ids.has(hop.id)));
}

const isOnIp = (node) => node.link === "ip" && !node.sink;

/** Of a link's quality, and null where that is not measured. */
function grade(quality) {
  if (quality === null) return null;
  return quality >= GOOD_QUALITY ? "good" : quality >= WEAK_QUALITY ? "fair" : "weak";
}

/** The nodes from this one to its sink. One on IP is alone on its route. */
function routeOf(id) {
  const route = [];
  for (let node = state.nodes.get(id); node; node = state.nodes.get(node.parent)) route.push(node);
  return route;
}
