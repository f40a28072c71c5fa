// One row of the calendar: a node's bookings above its battery, drawn and in words.

const ROW = { lane: 20, battery: 18, padding: 3, least: 38 }; // px; calendar.css has the same lane and battery
const BOOKING_SIGNS = { running: "●", reserved: "◷", queued: "…", maintenance: "✕" };
const BOOKING_WORDS = { queued: "place in the queue" };
const EXCLUSIVE_SIGN = "◆";
const LETTER_PX = 7;

const across = (share) => `${(100 * share).toFixed(3)}%`;
const laneTop = (lane) => ROW.padding + lane * ROW.lane;
const rowHeight = ({ lanes, battery }) =>
  Math.max(laneTop(lanes) + (battery ? ROW.battery : 0) + ROW.padding, ROW.least);
const bookingWord = (kind) => BOOKING_WORDS[kind] ?? kind;

/** `cell` gives the attributes that make a node's name or a booking part of the grid. */
function calendarRow(timetable, row, trackWidth, cell) {
  const node = state.nodes.get(row.id);
  const trouble = node && (isInTrouble(node) || node.drained) && NODE_SIGNS[condition(node)];
  return [
    h("div", { role: "rowheader" },
      h("button", { class: "link", ...cell(null), "aria-label": describeRow(row) },
        trouble && h("span", { class: trouble[1] }, `${trouble[0]} `), row.id),
      chargeAhead(row.battery)),
    h("div", { class: "track", role: "none" },
      row.battery && chargeStrip(timetable, row.battery),
      row.bookings.map((booking) => {
        const { key, left, right, lane } = booking;
        const style = `left: ${across(left)}; width: ${across(right - left)}; top: ${laneTop(lane)}px`;
        return h("div", { role: "gridcell", "data-key": key, style },
          bookingBar(booking, trackWidth, { ...cell(booking), "aria-label": describeBooking(timetable, booking) }));
      })),
  ];
}

/** A name that does not fit goes after the bar, if there is more room there. */
function bookingBar(booking, trackWidth, attributes) {
  const { kind, request, exclusive, source, target, left, right, clearTo } = booking;
  const isAtRisk = Boolean(booking.at_risk);
  const classes = ["booking", kind in BOOKING_SIGNS && kind, request === null ? "unnamed" : "own",
    exclusive && "exclusive", isAtRisk && "at-risk", request !== null && request === state.lease && "chosen"];
  const signs = present([isAtRisk && "▲", BOOKING_SIGNS[kind], exclusive && EXCLUSIVE_SIGN]).join("");
  const name = request ?? (kind === "maintenance" ? kind : "taken");
  const label = present([name, source && `from ${source}`, target && `to ${target}`]).join(" · ");
  const [inside, after] = [(right - left) * trackWidth - (signs.length + 2) * LETTER_PX, (clearTo - right) * trackWidth];
  const isAfter = inside < name.length * LETTER_PX && after > Math.max(inside, 4 * LETTER_PX);
  const isBare = isAfter || inside < 2 * LETTER_PX;
  return h("button", { class: present([classes, isBare && "bare"]).join(" "), ...attributes },
    h("span", null, signs, !isBare && ` ${label}`),
    isAfter && h("span", { class: "after", style: `max-width: ${Math.floor(after)}px` }, label));
}

function chargeAhead(battery) {
  if (!battery) return h("small", { class: "muted" }, "mains");
  const [now, last] = chargeEnds(battery);
  return h("small", { class: runsLow(battery) ? "warn" : "muted" }, runsLow(battery) && "▲ ", now, now !== last && ` → ${last}`);
}

const runsLow = ({ levels, capacity_j, spentAt }) => spentAt !== null || levels.at(-1)[1] < LOW_BATTERY * capacity_j;

const chargeEnds = ({ levels, capacity_j }) =>
  [levels[0], levels.at(-1)].map(([, level_j]) => percent(level_j / (capacity_j || 1)));

function chargeStrip(timetable, battery) {
  const { levels, capacity_j, reserve_j } = battery;
  const y = (level_j) => (100 - 100 * clamp(level_j / (capacity_j || 1), 0, 1)).toFixed(1);
  const line = levels.map(([at, level_j]) => `${(100 * timetable.share(at)).toFixed(2)},${y(level_j)}`).join("L");
  const attributes = { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true };
  return h("svg", { class: `charge ${runsLow(battery) ? "warn" : "good"}`, ...attributes },
    h("path", { class: "area", d: `M0,100L${line}V100Z` }),
    h("path", { class: "capacity", d: "M0,0H100" }),
    reserve_j > 0 && h("path", { class: "reserve", d: `M0,${y(reserve_j)}H100` }),
    h("path", { class: "level", d: `M${line}` }));
}

function describeRow({ id, bookings, battery }) {
  const node = state.nodes.get(id);
  const about = present([id, node && condition(node), counted(bookings.length, "booking")]).join(", ");
  if (!battery) return `${about}; on mains`;
  const { levels, capacity_j, reserve_j, spentAt } = battery;
  const [now, last] = [levels[0], levels.at(-1)].map(([, level_j]) => joules(level_j));
  const floor = reserve_j > 0 ? `its reserve of ${joules(reserve_j)}` : "empty";
  const end = spentAt === null ? reserve_j > 0 && `above ${floor}` : `down to ${floor} by ${when(spentAt)}`;
  return present([`${about}; battery ${now} of ${joules(capacity_j)} now`, `${last} at the end`, end]).join(", ");
}

function describeBooking(timetable, booking) {
  const { kind, request, tenant, point, node, start, end, exclusive, source, target } = booking;
  const owner = tenant === state.status.caller ? "" : ` (${tenant})`;
  const whose = request === null ? kind !== "maintenance" && "another tenant" : `${request}${owner}${booking.run ? `, run ${booking.run}` : ""}, point ${point}`;
  const times = start <= timetable.start ? `until ${when(end)}` : period(start, end);
  return printable(present([
    `${whose ? `${whose}: ` : ""}${bookingWord(kind)} on ${node}, ${times}`,
    exclusive && "exclusive",
    source && `takes over from ${source}`,
    target && `hands over to ${target}`,
    kind === "maintenance" && timetable.noteOn(booking),
    booking.at_risk && `at risk: ${booking.at_risk}`,
  ]).join("; "));
}

function calendarLegend() {
  const entry = (classes, sign, text) =>
    h("li", null, h("span", { class: `booking bare ${classes}`, "aria-hidden": true }, h("span", null, sign)), text);
  const sample = { levels: [[0, 9], [1, 5]], capacity_j: 10, reserve_j: 2, spentAt: null };
  return [
    Object.entries(BOOKING_SIGNS).map(([kind, sign]) =>
      entry(`${kind} ${kind === "maintenance" ? "unnamed" : "own"}`, sign, bookingWord(kind))),
    entry("reserved own exclusive", EXCLUSIVE_SIGN, "exclusive"),
    entry("reserved own at-risk", "▲", "at risk"),
    h("li", null, h("b", { class: "handover", "aria-hidden": true }, "↓"), "hand-over"),
    h("li", null, chargeStrip({ share: (at) => at }, sample), "charge, reserve"),
  ];
}
