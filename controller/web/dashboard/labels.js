// Text on the map. A label goes where there is room, and those that matter most choose first.

const CELL_PX = 5;
const LABEL_HEIGHT_PX = 10;

class Labels {
  #taken = new Set();
  #wanted = [];

  /** Keeps labels off a symbol. */
  avoid([x, y], radius) {
    if (!view.shows([x, y])) return;
    for (const cell of cellsOf(x - radius, y - radius, 2 * radius, 2 * radius)) this.#taken.add(cell);
  }

  /** Rank 0 is drawn even where there is no room. */
  add(rank, text, at, gap, colour) {
    if (view.shows(at)) this.#wanted.push({ rank, text, at, gap, colour });
  }

  draw(pen) {
    pen.setLineDash([]);
    for (const { rank, text, at: [x, y], gap, colour } of this.#wanted.sort((a, b) => a.rank - b.rank)) {
      const { width } = pen.measureText(text);
      const [reach, half] = [gap + CELL_PX, LABEL_HEIGHT_PX / 2];
      const spots = [
        [x + reach, y - half],
        [x - reach - width, y - half],
        [x - width / 2, y + reach],
        [x - width / 2, y - reach - LABEL_HEIGHT_PX],
      ].filter(([left]) => left > 0 && left + width < view.width);
      const covered = (spot) => cellsOf(...spot, width, LABEL_HEIGHT_PX);
      const free = spots.find((spot) => !covered(spot).some((cell) => this.#taken.has(cell)));
      const spot = free ?? (rank === 0 && spots[0]);
      if (!spot) continue;
      for (const cell of covered(spot)) this.#taken.add(cell);
      [pen.strokeStyle, pen.lineWidth, pen.fillStyle] = [ink.ground, 3.5, colour];
      pen.strokeText(text, spot[0], spot[1] + half);
      pen.fillText(text, spot[0], spot[1] + half);
    }
  }
}

function cellsOf(left, top, width, height) {
  const found = [];
  for (let column = Math.floor(left / CELL_PX); column * CELL_PX <= left + width; column++) {
    for (let row = Math.floor(top / CELL_PX); row * CELL_PX <= top + height; row++) {
      found.push(column * 4096 + row);
    }
  }
  return found;
}
