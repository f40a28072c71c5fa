// A decision in words: what a request gets, or what blocks it and what would help.

const failure = (error) => h("p", { class: "bad" }, `✕ ${error.message}`);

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

function obstacles({ blocked, reason }) {
  if (!blocked.length) return h("p", null, reason);
  return blocked.map(({ text, hosts }) =>
    h("div", null,
      text[0].toUpperCase() + text.slice(1),
      h("ul", { class: "causes" }, hosts.map((host) => {
        const own = `${host.node} `;
        const causes = host.obstacles.map(({ text }) => (text.startsWith(own) ? text.slice(own.length) : text));
        return h("li", null, h("b", null, host.node), `: ${causes.join("; ")}`);
      }))));
}

function advice({ duration_s, rate_bps, start_in_s }, { change, queue }) {
  const offer = (text, onclick) => h("button", { onclick }, text);
  const offers = present([
    duration_s !== null &&
      offer(`Shorten it to ${duration(duration_s)}`, () => change("duration", `${duration_s}s`)),
    rate_bps !== null &&
      offer(`Lower the rate to ${figure(rate_bps)} bit/s`, () => change("rate_bps", rate_bps)),
    start_in_s !== null &&
      offer(`Queue it: there is room in ${duration(start_in_s)}`, () => queue(start_in_s)),
  ]);
  return offers.length > 0 && h("div", { class: "advice" }, h("h4", null, "Any one of these makes it fit"), offers);
}

function describeOutcome(outcome, isPlan, remedies) {
  const verdict = (tone, text) => h("h3", { class: tone }, text);
  if (outcome.repeated) return verdict("warn", `▲ ${outcome.id} was submitted before, and is ${outcome.state}`);
  if (outcome.admitted) {
    return [verdict("good", isPlan ? "✓ Would be admitted" : `✓ ${outcome.id} is admitted`), placement(outcome)];
  }
  if (outcome.state === "queued") return [verdict("warn", `… ${outcome.id} is queued`), obstacles(outcome)];
  return [
    verdict("bad", isPlan ? "✕ Would be rejected" : "✕ Rejected"),
    advice(outcome.suggestions, remedies),
    obstacles(outcome),
  ];
}
