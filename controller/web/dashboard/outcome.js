// A decision in words: what a request gets, or what blocks it and what would help.

const RUNS_LISTED = 3;
const HANDOVERS_LISTED = 5;

/** The first few items, and the rest folded away. */
function foldedList(items, most) {
  const list = (part) => h("ul", null, part.map((item) => h("li", null, item)));
  if (items.length <= most + 1) return list(items);
  return [list(items.slice(0, most)),
    h("details", null, h("summary", null, `${figure(items.length - most)} more`), list(items.slice(most)))];
}

const plannedHandovers = (handovers, heading = "Planned hand-overs") =>
  handovers.length > 0 && h("div", { "data-key": "handovers" }, h("h4", null, heading),
    foldedList(handovers.map(({ point, source, target, at }) => `${when(at)}: point ${point}, ${source} → ${target}`), HANDOVERS_LISTED));

function timing({ admitted, starts_at, starts_in_s, runs, handovers, waits_for, warning }) {
  return [
    warning && h("p", null, `Warning: ${warning}`),
    starts_at && h("p", null, admitted ? "Starts " : "Has a place at ", h("b", null, when(starts_at)),
      ` (${ZONE}), in ${duration(starts_in_s)}`, waits_for.length > 0 && `, at the next check-in of ${some(waits_for)}`),
    runs.length > 0 && h("div", { "data-key": "runs" },
      h("h4", null, `${counted(runs.length, "run")}, the last on ${dayOf(runs.at(-1))}`),
      foldedList(runs.map(when), RUNS_LISTED)),
    plannedHandovers(handovers, runs.length ? "Planned hand-overs of the first run" : undefined),
  ];
}

function placement(outcome) {
  const energy = outcome.energy.toSorted((a, b) => b.cost_j - a.cost_j);
  return [
    h("ul", null, outcome.routes.map(([host, ...onward], number) =>
      h("li", null, `Point ${number} on `, h("b", null, host),
        onward.length > 0 && h("span", { class: "muted" }, `, via ${onward.join(" → ")}`)))),
    facts([
      ["Moves", outcome.moves.length ? outcome.moves.map((move) => h("p", null, describeMove(move))) : "none"],
      ["Wakes", outcome.woken.join(", ") || "none"],
      ["Energy", joules(energy.reduce((sum, each) => sum + each.cost_j, 0))],
      ["Strategy", `${outcome.strategy}, ${figure(outcome.decision_ms)} ms`],
      ["Fallback", outcome.fallback],
    ]),
    energy.length > 0 && table(["Battery", "Pays", "Left after all leases"], energy.map((each) =>
      h("tr", null, cells(each.node, joules(each.cost_j), joules(each.left_j))))),
  ];
}

function obstacles({ blocked, reason, hint, refused_run: run, refused_run_at: at }) {
  const which = run && h("p", null, h("b", null, `Run ${run}, on ${when(at)}, does not fit.`));
  if (!blocked.length) return [which, h("p", null, inFormWords(reason))];
  const points = blocked.map(({ text, hosts }) =>
    h("div", null,
      text.replace(/^no /, "No "),
      h("ul", { class: "causes" }, hosts.map((host) => {
        const own = `${host.node} `;
        const causes = host.obstacles.map(({ text }) => (text.startsWith(own) ? text.slice(own.length) : text));
        return h("li", null, h("b", null, host.node), `: ${inFormWords(causes.join("; "))}`);
      }))));
  return [which, hint && h("p", null, inFormWords(hint)), points];
}

function advice({ duration_s, rate_bps, start_in_s, start }, { change, reserve, queue }) {
  const offer = (text, onclick) => h("button", { onclick }, text);
  const offers = present([
    duration_s !== null &&
      offer(`Shorten it to ${duration(duration_s)}`, () => change("duration", exactDuration(duration_s))),
    rate_bps !== null &&
      offer(`Lower the rate to ${figure(rate_bps)} bit/s`, () => change("rate_bps", rate_bps)),
    start_in_s !== null &&
      offer(`Reserve it: start ${whenAndWait(start, start_in_s)}`, () => reserve(start)),
    start_in_s !== null && queue &&
      offer(`Queue it: there is room from ${when(start)}`, () => queue(start_in_s)),
  ]);
  return offers.length > 0 && h("div", { class: "advice" }, h("h4", null, "Any one of these makes it fit"), offers);
}

/** `runs` says which program and sensor it is about. */
function describeOutcome(outcome, isPlan, runs, remedies) {
  const verdict = (tone, text) => h("h3", { class: tone }, text);
  const granted = outcome.starts_at ? "reserved" : "admitted";
  if (outcome.repeated) {
    const now = outcome.admitted && outcome.starts_at ? granted : outcome.state;
    return [verdict("warn", `▲ ${outcome.id} was submitted before, and is ${now}`), timing(outcome)];
  }
  if (outcome.admitted) {
    return [verdict("good", isPlan ? `✓ Would be ${granted}` : `✓ ${outcome.id} is ${granted}`), timing(outcome), runs, placement(outcome)];
  }
  if (outcome.state === "queued") return [verdict("warn", `… ${outcome.id} is queued`), timing(outcome), runs, obstacles(outcome)];
  return [
    verdict("bad", isPlan ? "✕ Would be rejected" : "✕ Rejected"),
    advice(outcome.suggestions, remedies),
    obstacles(outcome),
    runs,
  ];
}
