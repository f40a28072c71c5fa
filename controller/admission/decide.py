"""Admission in two steps: a strategy proposes, and the ledger judges.

The service runs the first step away from its loop and the second on it, against a ledger that
has moved on meanwhile. The simulator runs them back to back. Neither step changes the ledger
that it is given.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from controller.admission.runs import Run, Timing, opened, undated
from controller.model.draft import Draft, Hosting, Placement, hostings
from controller.model.lease import Hosts
from controller.model.ledger import Ledger
from controller.model.request import Request
from controller.strategies.base import Refusal, Strategy, StrategyError
from controller.strategies.greedy import Greedy

NOW = Timing()
_WAITS_TRIED = 4


class Move(NamedTuple):
    """A point changes host. Either end is None when the point has no host there."""

    request: str
    point: int
    source: str | None
    target: str | None


@dataclass(frozen=True)
class Decision:
    request: Request
    admitted: bool
    ledger: Ledger  # as it stands after the decision
    strategy: str  # the one that answered
    elapsed_ms: float
    fallback: str = ""  # why the chosen strategy did not answer
    refusal: str = ""  # why a request that fits was turned down
    moves: tuple[Move, ...] = ()
    woken: tuple[str, ...] = ()  # battery nodes only
    timing: Timing = Timing()  # noqa: RUF009 (immutable)
    refused_run: int = -1  # of a repeat, if the refusal is about one run


def moves_between(before: Ledger, after: Ledger, names: Iterable[str]) -> tuple[Move, ...]:
    """How the points of those leases in `names` that run in both ledgers have changed hosts."""
    return tuple(
        Move(name, point, source, target)
        for name in names
        if name in before.leases and name in after.leases
        if before.leases[name].start_s <= before.now_s
        for point, (source, target) in enumerate(
            zip(before.host_ids(name), after.host_ids(name), strict=True)
        )
        if source != target
    )


@dataclass(frozen=True)
class Proposal:
    request: Request
    answer: Placement | Refusal
    strategy: str
    elapsed_ms: float
    fallback: str = ""
    timing: Timing = NOW


def decide(ledger: Ledger, request: Request, strategy: Strategy, timing: Timing = NOW) -> Decision:
    return judge(ledger, propose(ledger, request, strategy, timing))


def propose(
    ledger: Ledger,
    request: Request,
    strategy: Strategy,
    timing: Timing = NOW,
    *,
    learn: bool = True,
    hosts: Hosts | None = None,
) -> Proposal:
    """Ask the strategy, or the greedy when the strategy has no answer.

    If the ledger has a lease of that id, the request replaces it. It stays on its hosts, or goes
    to `hosts`, if they can carry that. A request that may wait gets hosts that are up if it can,
    and otherwise starts once its hosts have checked in.
    """
    started = time.perf_counter()
    try:
        for tried in (timing, *_check_ins(ledger, request, timing)):
            answer = _place_runs(ledger, request, strategy, tried, hosts)
            if not isinstance(answer, Refusal):
                break
    except StrategyError as error:
        return _fall_back(ledger, request, timing, str(error), _since_ms(started))
    if learn:
        strategy.learn(ledger, ledger.network.site.booked(undated(request, timing, ledger.now_s)))
    return Proposal(request, answer, strategy.name, _since_ms(started), timing=tried)


def judge(ledger: Ledger, proposal: Proposal) -> Decision:
    """Hold a proposal against the ledger. One that does not fit gives way to the greedy's."""
    started = time.perf_counter()
    request, answer, timing = proposal.request, proposal.answer, proposal.timing
    if any(start_s <= ledger.now_s for start_s in timing.starts_s[1:2]):
        answer = Refusal("its second run was due before it was decided; let it start later")
    if isinstance(answer, Refusal):
        return Decision(
            request,
            False,
            ledger,
            proposal.strategy,
            proposal.elapsed_ms,
            proposal.fallback,
            refusal=answer.reason,
            timing=timing,
            refused_run=answer.run,
        )

    draft, runs = opened(ledger, request, timing)
    if objection := _objection(draft, runs, answer):
        spent_ms = proposal.elapsed_ms + _since_ms(started)
        return judge(ledger, _fall_back(ledger, request, timing, objection, spent_ms))

    changed = draft.placement()
    return Decision(
        request,
        True,
        draft.ledger,
        proposal.strategy,
        fallback=proposal.fallback,
        moves=moves_between(ledger, draft.ledger, changed),
        woken=_woken(ledger, draft.ledger, changed),
        timing=timing,
        elapsed_ms=proposal.elapsed_ms + _since_ms(started),
    )


def _check_ins(ledger: Ledger, request: Request, timing: Timing) -> list[Timing]:
    """The timing, put off to the first few times at which more hosts are up, and to the last."""
    if not (timing.may_wait and ledger.asleep):
        return []
    first_s = timing.starts_s[0]
    hosts = {host for each in ledger.network.covering(request) for host in each}
    later_s = sorted(s for s in set(map(ledger.ready_s, hosts)) if s > max(first_s, ledger.now_s))
    del later_s[_WAITS_TRIED - 1 : -1]
    return [
        timing._replace(starts_s=[ready_s + (start_s - first_s) for start_s in timing.starts_s])
        for ready_s in later_s
    ]


def _place_runs(
    ledger: Ledger, request: Request, strategy: Strategy, timing: Timing, hosts: Hosts | None
) -> Placement | Refusal:
    """Place the request's runs one after the other: all of them, or none."""
    draft, runs = opened(ledger, request, timing)
    for run in runs:
        held = ledger.leases.get(run.name)
        former: tuple[Hosting, ...] | None = hostings(held) if held else hosts
        if held and request.nearest and not held.request.nearest:
            former = None
        if former and not _objection(trial := draft.copy(), [run], {run.name: former}):
            draft = trial
            continue
        answer = _place(draft if len(runs) == 1 else draft.copy(), run.name, strategy)
        if isinstance(answer, Refusal):
            return replace(answer, run=run.number)
        if len(runs) == 1:
            return answer
        if objection := _objection(draft, [run], answer):
            raise StrategyError(objection)
    return draft.placement()


def _place(draft: Draft, name: str, strategy: Strategy) -> Placement | Refusal:
    """A request for the nearest hosts leaves a strategy only the choice whether to admit it."""
    if not draft.ledger.leases[name].request.nearest:
        return strategy.place(draft, name)
    nearest = Greedy().place(trial := draft.copy(), name)
    if isinstance(nearest, Refusal):
        return strategy.place(draft, name)
    only = tuple([plan[0].host] for plan in trial.ledger.leases[name].plans)
    draft.ledger.leases[name] = draft.ledger.leases[name]._replace(candidates=only)
    answer = strategy.place(draft, name)
    return nearest if answer == Refusal() else answer


def _objection(draft: Draft, runs: list[Run], answer: Placement) -> str:
    leases, before = draft.ledger.leases, draft.ledger.leases.copy()
    # A lease may have ended while the strategy was at work.
    current = {other: hosts for other, hosts in answer.items() if other in leases}
    if shortfall := draft.apply(current):
        node = draft.network.ids[shortfall.node]
        return f"the ledger refused the answer: {shortfall.budget} at {node}"
    excused = {other: set(before[other].open_points()) for other in current}
    excused |= {run.name: _excused(draft, run.name) for run in runs}
    for name, points in excused.items():
        lease = leases[name]
        if any(n not in points or _is_dropped(draft, name, n) for n in lease.open_points()):
            return "the ledger refused the answer: it leaves a point without a host"
    return ""


def _is_dropped(draft: Draft, name: str, point: int) -> bool:
    return draft.home(name, point) is not None and draft.ledger.leases[name].hosts[point] is None


def _excused(draft: Draft, name: str) -> set[int]:
    """The points that need no host: those left out, and in an update those that had none."""
    before, lease = draft.base.leases.get(name), draft.ledger.leases[name]
    if before and lease.start_s == before.start_s and lease.end_s <= before.end_s:
        return set(before.open_points())
    return set(lease.request.shunned.left_out if lease.request.shunned else ())


def _fall_back(
    ledger: Ledger, request: Request, timing: Timing, why: str, spent_ms: float
) -> Proposal:
    greedy = propose(ledger, request, Greedy(), timing)
    return replace(greedy, elapsed_ms=spent_ms + greedy.elapsed_ms, fallback=why)


def _woken(before: Ledger, after: Ledger, changed: Placement) -> tuple[str, ...]:
    network = before.network
    hosts = {host for name in changed for host in after.leases[name].hosts if host is not None}
    awake = {node for host in hosts for node in network.routes[host].nodes}
    return tuple(
        network.ids[node]
        for node in sorted(awake)
        if network.on_battery[node] and not before.is_awake(node)
    )


def _since_ms(started: float) -> float:
    return 1e3 * (time.perf_counter() - started)
