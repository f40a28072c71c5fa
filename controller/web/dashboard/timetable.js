// The controller's calendar, worked into rows: lanes for bookings that overlap, and hand-overs.

const NARROWEST_SHARE = 0.008; // of the span: a shorter booking is drawn this wide

class Timetable {
  constructor({ start, end, nodes, maintenance, season }) {
    [this.start, this.end] = [Date.parse(start), Date.parse(end)];
    [this.maintenance, this.season] = [maintenance, season];
    this.rows = nodes.map((node) => this.row(node));
    this.handovers = joinStays(this.rows.flatMap((row) => row.bookings));
  }

  share(at) {
    return clamp((at - this.start) / (this.end - this.start || 1), 0, 1);
  }

  row({ id, bookings: booked, capacity_j, reserve_j, charge: projected }) {
    const [lastInLane, seen] = [[], new Map()];
    const bookings = booked.map((each) => {
      const [start, end] = [Date.parse(each.start), Date.parse(each.end)];
      const left = Math.min(this.share(start), 1 - NARROWEST_SHARE);
      const right = Math.max(this.share(end), left + NARROWEST_SHARE);
      const free = lastInLane.findIndex((last) => last.right <= left);
      const lane = free < 0 ? lastInLane.length : free;
      if (free >= 0) lastInLane[lane].clearTo = left;
      // Not by its dates, which shift with the controller's clock.
      const name = `${each.request} ${each.point}`;
      seen.set(name, (seen.get(name) ?? 0) + 1);
      lastInLane[lane] = { ...each, key: `${name} ${seen.get(name)}`, node: id, start, end, left, right, clearTo: 1, lane };
      return lastInLane[lane];
    });
    const levels = projected.map(([time, level_j]) => [Date.parse(time), level_j]);
    const battery = capacity_j === null ? null : { capacity_j, reserve_j, levels, spentAt: timeAtReserve(levels, reserve_j) };
    return { id, bookings, lanes: lastInLane.length, battery };
  }

  /** The operator's note on a booking of maintenance. */
  noteOn({ node, end }) {
    const isIt = (each) => Math.abs(Date.parse(each.end) - end) <= ROUNDING_MS && each.nodes.includes(node);
    return this.maintenance.find(isIt)?.note ?? "";
  }
}

/** Links each stay of a point to the one that takes over on another node. Returns those pairs. */
function joinStays(bookings) {
  const [latest, pairs] = [new Map(), []];
  for (const stay of bookings.filter((each) => each.request !== null).sort((a, b) => a.start - b.start)) {
    const point = `${stay.point} ${stay.request}`;
    const before = latest.get(point);
    if (before && before.node !== stay.node && Math.abs(stay.start - before.end) <= ROUNDING_MS) {
      [before.target, stay.source] = [stay.node, before.node];
      pairs.push([before, stay]);
    }
    latest.set(point, stay);
  }
  return pairs;
}

function timeAtReserve(levels, reserve_j) {
  const number = levels.findIndex(([, level_j]) => level_j <= reserve_j);
  if (number <= 0) return number ? null : levels[0][0];
  const [[from, above_j], [to, below_j]] = levels.slice(number - 1);
  return from + ((to - from) * (above_j - reserve_j)) / (above_j - below_j);
}
