// A lease's log. Who wrote a line is in a column that no text can reach.

const END_SLACK_PX = 8;

const logPart = {
  shown: null, // the rows
  isFollowing: true, // until the user scrolls back
  top: 0,

  start() {
    const list = byId("log");
    list.onscroll = () => {
      if (list.scrollHeight - list.scrollTop - list.clientHeight < END_SLACK_PX) this.isFollowing = true;
      else if (list.scrollTop < this.top) this.isFollowing = false;
      this.top = list.scrollTop;
    };
  },

  render({ log: { rows, page, kept } }) {
    const list = byId("log");
    const note = !page ? "Reading…" : !rows.length ? "empty"
      : `${rows.length === kept ? "latest " : ""}${counted(rows.length, "line")}`;
    show(byId("log-head"), h("h3", null, "Log"), h("span", { class: "muted" }, note));
    if (rows !== this.shown) show(list, rows.map(logRow));
    this.shown = rows;
    if (!rows.length) this.isFollowing = true;
    if (!this.isFollowing) return;
    list.scrollTop = list.scrollHeight;
    this.top = list.scrollTop;
  },
};

const logRow = ({ key, time, point, node, source, text, skipped }) =>
  h("li", { "data-key": key, class: `from-${source}` },
    moment(time),
    h("span", { class: "muted", title: node && `on ${node}` }, `point ${point}`),
    h("span", { class: "source" }, source),
    programText(text),
    skipped > 0 && h("span", { class: "gap muted" }, `${counted(skipped, "line")} left out before this one`));
