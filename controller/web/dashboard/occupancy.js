// What lies where on the map, in small cells, so that a label can find room.

const CELL_PX = 2;
// From what a label may hide most readily to what it never may.
const LAYER = { empty: 0, line: 1, symbol: 2, cover: 3 };

class Occupancy {
  #columns = Math.ceil(view.width / CELL_PX);
  #cells = new Uint8Array(this.#columns * Math.ceil(view.height / CELL_PX));

  markBox([left, top, width, height], layer) {
    const [right, bottom] = [Math.min(left + width, view.width), Math.min(top + height, view.height)];
    for (let row = Math.max(Math.floor(top / CELL_PX), 0); row * CELL_PX < bottom; row++) {
      for (let column = Math.max(Math.floor(left / CELL_PX), 0); column * CELL_PX < right; column++) {
        const cell = row * this.#columns + column;
        this.#cells[cell] = Math.max(this.#cells[cell], layer);
      }
    }
  }

  markLine([x0, y0], [x1, y1], width) {
    // Only the part in view is walked: zoomed in, a link can be many screens long.
    let [first, last] = [0, 1];
    for (const [start, change, size] of [[x0, x1 - x0, view.width], [y0, y1 - y0, view.height]]) {
      const edges = [-width, size + width].map((edge) => (edge - start) / (change || 1e-9));
      [first, last] = [Math.max(first, Math.min(...edges)), Math.min(last, Math.max(...edges))];
    }
    const step = CELL_PX / (distance([x0, y0], [x1, y1]) || 1);
    for (let t = first; t <= last; t += step) {
      this.markBox([x0 + t * (x1 - x0) - width / 2, y0 + t * (y1 - y0) - width / 2, width, width], LAYER.line);
    }
  }

  /** The highest layer in the box, plus the share of the box that it takes, which is under 1. */
  crowding([left, top, width, height]) {
    if (left < 0 || top < 0 || left + width > view.width || top + height > view.height) return LAYER.cover;
    let [highest, taken, all] = [LAYER.empty, 0, 1];
    for (let row = Math.floor(top / CELL_PX); row * CELL_PX < top + height; row++) {
      for (let column = Math.floor(left / CELL_PX); column * CELL_PX < left + width; column++, all++) {
        const layer = this.#cells[row * this.#columns + column];
        if (layer > highest) [highest, taken] = [layer, 0];
        if (layer && layer === highest) taken++;
      }
    }
    return highest + taken / all;
  }
}
