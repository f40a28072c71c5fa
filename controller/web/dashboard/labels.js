// Text on the map. A label goes where there is room, and those that matter most choose first.

const LABEL_HEIGHT_PX = 12;
const LABEL_GAPS_PX = [4, 9]; // any further, and it could be a neighbour's
const SIDES = [[1, 0], [-1, 0], [0, 1], [0, -1], [1, -1], [1, 1], [-1, -1], [-1, 1]];
// What each rank may hide where nothing is free. It then lies on a plate, so that it can be read.
const MAY_HIDE = [LAYER.symbol, LAYER.line, LAYER.line, LAYER.empty, LAYER.empty];

class Labels {
  #wanted = [];
  #marks = []; // put off, since a large site often has no label to place

  avoidSymbol([x, y], radius) {
    this.#marks.push((map) => map.markBox([x - radius, y - radius, 2 * radius, 2 * radius], LAYER.symbol));
  }

  avoidLine(corners, width = 2) {
    this.#marks.push((map) => corners.slice(1).forEach((to, n) => map.markLine(corners[n], to, width)));
  }

  /** For what lies over the map, such as a button. */
  avoidCover(box) {
    this.#marks.push((map) => map.markBox(box, LAYER.cover));
  }

  add(rank, text, at, radius, colour) {
    if (view.shows(at)) this.#wanted.push({ rank, text, at, radius, colour });
  }

  draw(pen) {
    if (!this.#wanted.length) return;
    const map = new Occupancy();
    for (const mark of this.#marks) mark(map);
    pen.setLineDash([]);
    for (const { rank, text, at, radius, colour } of this.#wanted.sort((a, b) => a.rank - b.rank)) {
      let [box, least] = [null, MAY_HIDE[rank] + 1];
      for (const each of boxesAround(at, radius, pen.measureText(text).width + 2)) {
        const crowding = map.crowding(each);
        if (crowding < least) [box, least] = [each, crowding];
        if (!least) break;
      }
      if (!box) continue;
      map.markBox([box[0] - 2, box[1], box[2] + 4, box[3]], LAYER.cover);
      [pen.strokeStyle, pen.lineWidth, pen.fillStyle] = [ink.ground, 3.5, ink.ground];
      if (least) pen.fillRect(...box);
      const start = [box[0] + 1, box[1] + LABEL_HEIGHT_PX / 2];
      pen.fillStyle = colour;
      pen.strokeText(text, ...start);
      pen.fillText(text, ...start);
    }
  }
}

/** Where a label could stand, the best first. */
function* boxesAround([x, y], radius, width) {
  for (const gap of LABEL_GAPS_PX) {
    for (const [right, down] of SIDES) {
      const reach = radius + (right && down ? gap - 2 : gap);
      const [left, top] = [x + right * reach, y + down * reach];
      yield [left + ((right - 1) * width) / 2, top + ((down - 1) * LABEL_HEIGHT_PX) / 2, width, LABEL_HEIGHT_PX];
    }
  }
}
