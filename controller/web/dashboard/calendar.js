// The Calendar tab: when it is read, which nodes it lists, and its time axis.

const CALENDAR_KEPT_MS = 5000; // unless one of the caller's leases changes
const TICK_ROOM_PX = 56;

const calendarPanel = {
  timetable: null,
  span_s: 0, // of `timetable`
  readFor: "", // the span and the leases at that time
  readAt: 0,

  start() {
    calendarGrid.start();
    show(byId("calendar-legend"), calendarLegend());
    byId("calendar-filters").onsubmit = (event) => event.preventDefault();
    byId("calendar-filters").oninput = ({ target }) => {
      if (target.name === "span") refreshSoon();
      else byId("calendar-scroll").scrollTop = 0;
      this.render();
    };
    new ResizeObserver(() => state.status && this.render()).observe(byId("calendar-scroll"));
  },

  fields() {
    return byId("calendar-filters").elements;
  },

  /** Lists a lease's hosts alone, over a span that reaches the end of its last run. */
  reveal(lease) {
    const { sought, span } = this.fields();
    const ahead_s = lease.ends_in_s ?? lease.starts_in_s ?? 0;
    if (ahead_s >= span.options[span.length - 1].value) {
      const days = Math.floor(ahead_s / UNIT_SECONDS.d) + 1;
      span.append(h("option", { value: days * UNIT_SECONDS.d }, `${days} days`));
    }
    const spans = [...span.options].map((option) => Number(option.value));
    sought.value = lease.id;
    span.value = Math.max(span.value, spans.find((span_s) => span_s > ahead_s));
    byId("calendar-tab").click();
    sought.focus();
  },

  async refresh() {
    if (state.stage !== "calendar") return;
    const span_s = Number(this.fields().span.value);
    const leases = state.status.applications.map((each) => [each.id, each.state, each.hosts, each.duration_s, each.revision, each.at_risk]);
    const wanted = JSON.stringify([span_s, leases]);
    if (wanted === this.readFor && performance.now() - this.readAt < CALENDAR_KEPT_MS) return;
    this.timetable = new Timetable(await call("GET", `calendar?span_s=${span_s}`));
    [this.span_s, this.readFor, this.readAt] = [span_s, wanted, performance.now()];
  },

  render() {
    if (state.stage !== "calendar") return;
    const { timetable } = this;
    byId("calendar-scroll").ariaBusy = this.span_s !== Number(this.fields().span.value);
    if (!timetable) return show(byId("calendar-empty"), "Reading…");
    const rows = this.matching(timetable.rows);
    show(byId("calendar-empty"), !rows.length && "No node matches in this span.");
    show(byId("calendar-count"), rows.length < timetable.rows.length
      ? `${figure(rows.length)} of ${figure(timetable.rows.length)}` : counted(rows.length, "node"));
    this.renderAxis(timetable);
    this.renderNotes(timetable);
    calendarGrid.setRows(timetable, rows);
  },

  /** A lease's whole id finds that lease alone, though it may be part of other ids. */
  matching(rows) {
    const { sought, booked } = this.fields();
    const typed = sought.value.trim();
    const has = (word) => word?.toLowerCase().includes(typed.toLowerCase());
    const matches = state.leases.has(typed) && !state.nodes.has(typed)
      ? (row) => row.bookings.some((booking) => booking.request === typed)
      : (row) => has(row.id) || row.bookings.some(({ request, tenant, kind }) => [request, tenant, kind].some(has));
    return rows.filter((row) => (row.bookings.length || !booked.checked) && matches(row));
  },

  renderAxis(timetable) {
    const { start, end, season } = timetable;
    const width = byId("calendar-ticks").clientWidth;
    const ticks = timeTicks(start, end, Math.max(width / TICK_ROOM_PX, 2));
    const at = (time) => `left: ${across(timetable.share(time))}`;
    const fits = (time) => (1 - timetable.share(time)) * width > TICK_ROOM_PX * 0.7;
    const day = (time) => (startsDay(time) ? "day" : null);
    const service = Date.parse(season.service_at);
    show(byId("calendar-ticks"), ticks.map(([time, label]) => fits(time) &&
      h("time", { class: day(time), datetime: new Date(time).toISOString(), style: at(time) }, label)));
    show(byId("calendar-rules"),
      ticks.map(([time]) => h("div", { class: day(time), style: at(time) })),
      service > start && service < end &&
        h("div", { class: "service", style: at(service) }, h("span", null, "service")));
  },

  renderNotes({ start, end, maintenance, season }) {
    const service = season.service_at && `${season.service_in_s < 0 ? "service was due" : "next service"} ${when(season.service_at)}`;
    const speed = (1000 * this.span_s) / Math.max(end - start, ROUNDING_MS);
    const haste = speed > 1.5 && `the site runs about ${figure(Number(speed.toPrecision(2)))} times as fast`;
    show(byId("calendar-zone"), present([`From ${when(start)}, ${ZONE} time`, haste, clockChange(start, end), service]).join("; "));
    byId("maintenance").hidden = !maintenance.length;
    show(byId("maintenance-count"), `Maintenance: ${figure(maintenance.length)} booked`);
    show(byId("maintenance-list"), maintenance.map((booked) =>
      h("li", { "data-key": booked.id }, describeMaintenance(booked), putsAtRisk(booked.affected))));
  },
};
