// The calendar's scrolling rows. Only those in view exist, and Tab stops at one cell of them all.

const OVERSCAN_PX = 200;
const NEAR_ROW_PX = 400;
const ROWS_PER_PAGE = 10;

const calendarGrid = {
  timetable: null,
  rows: [], // those that match the filters
  tops: [0], // of each row, and then the bottom of the last
  numbers: new Map(), // of the rows, by node
  cursor: null, // the cell that Tab reaches: { node, key }, with no key for the node's name
  pointed: null, // the cell under the pointer

  start() {
    const [scroller, grid] = [byId("calendar-scroll"), byId("calendar-grid")];
    const cellOf = ({ target }) => {
      const { node, cell } = target.closest("[data-node]")?.dataset ?? {};
      return node === undefined ? null : { node, key: cell };
    };
    scroller.onscroll = () => this.render();
    grid.onkeydown = (event) => this.steer(event);
    grid.addEventListener("focusin", (event) => {
      [this.cursor, this.pointed] = [cellOf(event) ?? this.cursor, null];
      // Later, since a refresh restores focus while it is still merging.
      queueMicrotask(() => this.render());
    });
    grid.onpointermove = grid.onpointerleave = (event) => {
      this.pointed = cellOf(event);
      this.renderReadout();
    };
  },

  setRows(timetable, rows) {
    [this.timetable, this.rows, this.tops] = [timetable, rows, [0]];
    for (const row of rows) this.tops.push(this.tops.at(-1) + rowHeight(row));
    this.numbers = new Map(rows.map((row, number) => [row.id, number]));
    byId("calendar-rows").style.height = `${this.tops.at(-1)}px`;
    byId("calendar-grid").ariaRowCount = rows.length;
    this.render();
  },

  /** The row's number and the booking, if they still exist. */
  find(cell) {
    const number = this.numbers.get(cell?.node);
    return [number, this.rows[number]?.bookings.find((booking) => booking.key === cell.key) ?? null];
  },

  render() {
    if (!this.timetable) return;
    const { scrollTop, clientHeight } = byId("calendar-scroll");
    const trackWidth = byId("calendar-ticks").clientWidth;
    const isInView = (number) =>
      this.tops[number + 1] > scrollTop - OVERSCAN_PX && this.tops[number] < scrollTop + clientHeight + OVERSCAN_PX;
    const [current = 0, currentBooking] = this.find(this.cursor);
    const drawn = [...this.rows.keys()].filter((number) => isInView(number) || number === current);
    show(byId("calendar-grid"), drawn.map((number) => {
      const row = this.rows[number];
      const cell = (booking) => ({
        "data-node": row.id,
        "data-cell": booking?.key,
        tabindex: number === current && booking === currentBooking ? 0 : -1,
        onclick: () => this.open(row, booking),
      });
      const style = `top: ${this.tops[number]}px; height: ${rowHeight(row)}px`;
      return h("div", { role: "row", "aria-rowindex": number + 1, "data-key": row.id, style },
        calendarRow(this.timetable, row, trackWidth, cell));
    }));
    this.renderHandovers(isInView);
    this.renderReadout();
  },

  /** One to a distant row is drawn only for the chosen lease, or such lines would bury the rest. */
  renderHandovers(isInView) {
    show(byId("calendar-handovers"), this.timetable.handovers.map(([before, after]) => {
      const [from, to] = [before, after].map((stay) => this.numbers.get(stay.node));
      if (from === undefined || to === undefined) return null;
      const isNear = Math.abs(this.tops[to] - this.tops[from]) < NEAR_ROW_PX;
      if (before.request !== state.lease && !(isNear && (isInView(from) || isInView(to)))) return null;
      const ends = [this.tops[from] + laneTop(before.lane), this.tops[to] + laneTop(after.lane)];
      const style = `left: ${across(after.left)}; top: ${Math.min(...ends) + ROW.lane / 2}px; height: ${Math.abs(ends[1] - ends[0])}px`;
      return h("div", { class: `handover ${to > from ? "down" : "up"}`, style });
    }));
  },

  renderReadout() {
    const [number, booking] = this.find(this.pointed ?? this.cursor);
    show(byId("calendar-readout"), number === undefined
      ? h("span", { class: "muted" }, "Point at a booking or a node, or move among them with the arrows.")
      : booking ? describeBooking(this.timetable, booking) : describeRow(this.rows[number]));
  },

  open(row, booking) {
    this.cursor = { node: row.id, key: booking?.key };
    if (!booking) nodesPanel.visit(row.id);
    else if (booking.request !== null) leasesPanel.visit(booking.request);
    else this.render();
  },

  steer(event) {
    if (!this.rows.length || event.altKey || event.ctrlKey || event.metaKey) return;
    const [number = 0, booking] = this.find(this.cursor);
    const { bookings } = this.rows[number];
    const along = (step) => [number, bookings[Math.min(bookings.indexOf(booking) + step, bookings.length - 1)]];
    const toRow = (wanted) => {
      const other = clamp(wanted, 0, this.rows.length - 1);
      if (other === number) return [number, booking];
      const away = (each) => Math.abs(each.left - booking.left);
      return [other, booking && this.rows[other].bookings.toSorted((a, b) => away(a) - away(b))[0]];
    };
    const moves = {
      ArrowLeft: () => along(-1),
      ArrowRight: () => along(1),
      ArrowUp: () => toRow(number - 1),
      ArrowDown: () => toRow(number + 1),
      PageUp: () => toRow(number - ROWS_PER_PAGE),
      PageDown: () => toRow(number + ROWS_PER_PAGE),
      Home: () => toRow(0),
      End: () => toRow(Infinity),
    };
    if (!(event.key in moves)) return;
    event.preventDefault();
    this.focus(...moves[event.key]());
  },

  focus(number, booking) {
    [this.cursor, this.pointed] = [{ node: this.rows[number].id, key: booking?.key }, null];
    this.render();
    const cell = byId("calendar-grid").querySelector('[tabindex="0"]');
    cell.focus({ preventScroll: true });
    cell.scrollIntoView({ block: "nearest" });
  },
};
