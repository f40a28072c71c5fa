// One frame of the map, layer by layer. Symbols and labels grow as the nodes get more room.

const ARROW_GROWTH_MS = 700;
const ROOM_FOR_IDS_PX = 48; // between nodes
const ROOM_FOR_ALL_PX = 100;
const TROUBLES_NAMED = 15; // with more, their ids would bury the map
const reducedMotion = matchMedia("(prefers-reduced-motion: reduce)");

class Scene {
  /** `covers` are the boxes of what lies over the map. */
  constructor(pen, covers) {
    this.pen = pen;
    this.labels = new Labels();
    for (const box of covers) this.labels.avoidCover(box);
    this.room = view.spacing * view.scale;
    this.radius = clamp(this.room * 0.11, 2.4, 9);
    this.isMoving = false;
  }

  draw() {
    this.grid();
    this.choice();
    this.links();
    this.leases();
    this.reservation();
    const plan = state.pane === "request" && state.points.length ? state.outcome ?? {} : null;
    if (plan) this.plannedRoutes(plan);
    this.nodes();
    this.migrations();
    if (plan) this.plannedPoints(plan);
    this.scaleBar();
    this.labels.draw(this.pen);
  }

  at(id) {
    const node = state.nodes.get(id);
    return node && view.toScreen(node.x, node.y);
  }

  grid() {
    const step = view.roundLength(130);
    const [[west, north], [east, south]] = [view.toSite(0, 0), view.toSite(view.width, view.height)];
    const style = { stroke: ink.grid };
    for (let n = Math.ceil(west / step); n * step < east; n++) {
      const left = Math.round(view.toScreen(n * step, 0)[0]) + 0.5;
      drawLine(this.pen, [[left, 0], [left, view.height]], style);
    }
    for (let n = Math.ceil(south / step); n * step < north; n++) {
      const top = Math.round(view.toScreen(0, n * step)[1]) + 0.5;
      drawLine(this.pen, [[0, top], [view.width, top]], style);
    }
  }

  /** The chosen node's sensing range, and the routes of the chosen node and lease. */
  choice() {
    const { pen } = this;
    const lease = state.status.applications.find((each) => each.id === state.lease && holdsResources(each));
    const node = state.pane === "nodes" ? state.node : null;
    pen.globalAlpha = 0.18;
    for (const id of new Set([node, ...(lease?.hosts ?? [])])) {
      const stroke = id === node ? ink.accent : ink.lease;
      drawLine(pen, routeOf(id).map((hop) => this.at(hop.id)), { stroke, width: 11 });
    }
    if (this.at(node) && state.detail?.id === node) {
      const range = state.detail.sensing_range_m * view.scale;
      pen.globalAlpha = 0.05;
      drawRing(pen, this.at(node), range, { fill: ink.accent });
      pen.globalAlpha = 0.5;
      drawRing(pen, this.at(node), range, { stroke: ink.accent, dash: [4, 4] });
    }
    pen.globalAlpha = 1;
  }

  links() {
    const isWeak = (node) => grade(node.link_quality) === "weak";
    const namesWeak = this.room > ROOM_FOR_IDS_PX || state.status.nodes.filter(isWeak).length <= TROUBLES_NAMED;
    for (const node of state.nodes.values()) {
      const [from, to] = [this.at(node.id), this.at(node.parent)];
      if (!to) continue;
      drawLink(this.pen, from, to, node, clamp(this.room / 50, 0.6, 1));
      this.labels.avoidLine([from, to], 2 + 4 * node.airtime);
      const isBusy = node.airtime >= BUSY_AIRTIME;
      const middle = [(from[0] + to[0]) / 2, (from[1] + to[1]) / 2];
      if (isWeak(node) ? namesWeak : grade(node.link_quality) === "fair" && this.room > ROOM_FOR_ALL_PX) {
        const text = `quality ${percent(node.link_quality)}`;
        this.labels.add(isWeak(node) ? 1 : 4, text, middle, 1, isWeak(node) ? ink.bad : ink.muted);
      }
      if (node.airtime >= 0.01 && this.room > (isBusy ? ROOM_FOR_IDS_PX : ROOM_FOR_ALL_PX)) {
        this.labels.add(isBusy ? 1 : 4, `${percent(node.airtime)} air`, middle, 1, isBusy ? ink.warn : ink.accent);
      }
    }
  }

  /** One that names its node lies under that, and must reach beyond it. */
  pointSize(lease, number) {
    const size = lease.named[number] ? this.radius * 1.5 + 2 : Math.max(this.radius * 0.7, 3.5);
    return size + (lease.id === state.lease ? 3 : 0);
  }

  avoidPoint(at, size, host) {
    this.labels.avoidSymbol(at, size - 1);
    if (this.at(host)) this.labels.avoidLine([at, this.at(host)]);
  }

  leases() {
    for (const lease of state.status.applications.filter(holdsResources)) {
      const isChosen = lease.id === state.lease;
      lease.points.forEach((point, number) => {
        const at = view.toScreen(...point);
        const size = this.pointSize(lease, number);
        drawPoint(this.pen, at, size, this.at(lease.hosts[number]));
        this.avoidPoint(at, size, lease.hosts[number]);
        if (isChosen || this.room > ROOM_FOR_ALL_PX) {
          const text = isChosen ? `${lease.id} [${number}]` : lease.id;
          this.labels.add(isChosen ? 0 : 3, text, at, size, ink.lease);
        }
      });
    }
  }

  /** Only the chosen one, since the map is of the present. */
  reservation() {
    const lease = chosenLease();
    if (!lease?.reserved) return;
    lease.points.forEach((point, number) => {
      const at = view.toScreen(...point);
      const size = this.pointSize(lease, number);
      drawReservedPoint(this.pen, at, size, this.at(lease.hosts[number]));
      this.avoidPoint(at, size, lease.hosts[number]);
      this.labels.add(0, `${lease.id} [${number}], reserved`, at, size, ink.lease);
    });
  }

  nodes() {
    const { pen, radius, room } = this;
    const namesTrouble = room > ROOM_FOR_IDS_PX || state.status.nodes.filter(isInTrouble).length <= TROUBLES_NAMED;
    const prominence = (node) => (isInTrouble(node) ? 3 : node.sink ? 2 : Number(node.awake));
    for (const node of state.status.nodes.toSorted((a, b) => prominence(a) - prominence(b))) {
      const at = this.at(node.id);
      if (!view.shows(at, 20)) continue;
      const size = namesTrouble && isInTrouble(node) ? Math.max(radius, 5) : radius;
      if (isOnIp(node)) drawIpFrame(pen, at, size);
      drawNode(pen, at, size, condition(node), charge(node));
      this.labels.avoidSymbol(at, size + (isOnIp(node) ? 3 : 1));
      const text = room > ROOM_FOR_ALL_PX && charge(node) !== null ? `${node.id} · ${chargeText(node)}` : node.id;
      if (node.id === state.node && state.pane === "nodes") {
        drawRing(pen, at, radius + 5, { stroke: ink.accent, width: 2 });
        this.labels.add(0, text, at, radius + 5, ink.text);
      } else if (namesTrouble && isInTrouble(node)) {
        this.labels.add(1, node.id, at, size + 1, node.online ? ink.warn : ink.bad);
      } else if (room > (node.awake || node.sink ? ROOM_FOR_IDS_PX : 1.5 * ROOM_FOR_IDS_PX)) {
        this.labels.add(2, text, at, radius + (isOnIp(node) ? 4 : 1), ink.muted);
      }
    }
  }

  migrations() {
    for (const move of state.moves) {
      const [from, to] = [this.at(move.source), this.at(move.target)];
      if (!from || !to) continue;
      const age = performance.now() - move.seenAt;
      const progress = reducedMotion.matches ? 1 : clamp(age / ARROW_GROWTH_MS, 0.05, 1);
      this.isMoving ||= progress < 1;
      this.pen.globalAlpha = clamp(2 - (2 * age) / MOVE_SHOWN_MS, 0.2, 1);
      drawArrow(this.pen, from, to, { gap: this.radius + 5, progress });
      this.labels.avoidLine(bow(from, to, this.radius + 5), 4);
    }
    this.pen.globalAlpha = 1;
  }

  plannedRoutes({ routes = [] }) {
    routes.forEach((route, number) => {
      const corners = [view.toScreen(...placeOf(state.points[number])), ...route.map((id) => this.at(id)).filter(Boolean)];
      drawLine(this.pen, corners, { stroke: ink.text, width: 2, dash: [6, 3] });
      this.labels.avoidLine(corners);
    });
  }

  plannedPoints({ hosts = [], moves = [], blocked = [] }) {
    const { pen, radius } = this;
    const ringed = (id, stroke) => {
      if (this.at(id)) drawRing(pen, this.at(id), radius + 4, { stroke, width: 1.5 });
    };
    for (const host of hosts) ringed(host, ink.text);
    for (const { node } of blocked.flatMap((point) => point.hosts).flatMap((host) => host.obstacles)) {
      ringed(node, ink.bad);
    }
    for (const [from, to] of moves.map((move) => [this.at(move.source), this.at(move.target)])) {
      if (!from || !to) continue;
      drawArrow(pen, from, to, { gap: radius + 5, dash: [6, 3] });
      this.labels.avoidLine(bow(from, to, radius + 5), 4);
    }
    state.points.forEach((point, number) => {
      const [at, isBlocked] = [view.toScreen(...placeOf(point)), blocked.some((each) => each.point === number)];
      drawPin(pen, at, number, isBlocked);
      this.labels.avoidSymbol(at, 8);
      if (isBlocked) this.labels.add(0, "blocked", at, 8, ink.bad);
    });
  }

  scaleBar() {
    const metres = view.roundLength(130);
    const [left, right, bottom] = [12.5, 12.5 + metres * view.scale, view.height - 10.5];
    const corners = [[left, bottom - 5], [left, bottom], [right, bottom], [right, bottom - 5]];
    const plate = [left - 6, bottom - 17, right - left + 12, 22];
    this.labels.avoidCover(plate);
    this.pen.fillStyle = ink.ground;
    this.pen.fillRect(...plate);
    drawLine(this.pen, corners, { stroke: ink.muted });
    this.pen.fillStyle = ink.muted;
    this.pen.fillText(`${Number(metres.toPrecision(1))} m`, left + 5, bottom - 8);
  }
}
