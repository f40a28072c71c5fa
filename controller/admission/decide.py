"""Admission in two steps: a strategy proposes, and the ledger judges.

The service runs the first step away from its loop and the second on it, against a ledger that
has moved on meanwhile. The simulator runs them back to back. Neither step changes the ledger
that it is given.
"""

import time
from dataclasses import dataclass, replace

from controller.admission.decision import Decision, moves_between
from controller.model.draft import Draft, Placement
from controller.model.ledger import Hosts, Ledger
from controller.model.request import Request
from controller.strategies.base import Refusal, Strategy, StrategyError
from controller.strategies.greedy import Greedy


@dataclass(frozen=True)
class Proposal:
    request: Request
    answer: Placement | Refusal
    strategy: str
    elapsed_ms: float
    fallback: str = ""
    extra_s: float = 0


def decide(ledger: Ledger, request: Request, strategy: Strategy) -> Decision:
    return judge(ledger, propose(ledger, request, strategy))


def propose(
    ledger: Ledger,
    request: Request,
    strategy: Strategy,
    *,
    learn: bool = True,
    extra_s: float = 0,
    hosts: Hosts | None = None,
) -> Proposal:
    """Ask the strategy, or the greedy when the strategy has no answer.

    If the ledger has a lease of that id, the request replaces it, and ends `extra_s` later. It
    stays on its hosts, or goes to `hosts`, if they can carry that.
    """
    started = time.perf_counter()
    if held := ledger.leases.get(request.id):
        hosts = held.hosts
    if hosts:
        staying = {request.id: hosts}
        if not _objection(opened(ledger, request, extra_s), request.id, staying):
            return Proposal(request, staying, strategy.name, _since_ms(started), extra_s=extra_s)
    try:
        answer = strategy.place(opened(ledger, request, extra_s), request.id)
    except StrategyError as error:
        return _fall_back(ledger, request, extra_s, str(error), _since_ms(started))
    if learn:
        strategy.learn(ledger, ledger.network.site.booked(request))
    return Proposal(request, answer, strategy.name, _since_ms(started), extra_s=extra_s)


def judge(ledger: Ledger, proposal: Proposal) -> Decision:
    """Hold a proposal against the ledger. One that does not fit gives way to the greedy's."""
    started = time.perf_counter()
    request, answer = proposal.request, proposal.answer
    if isinstance(answer, Refusal):
        return Decision(
            request,
            False,
            ledger,
            proposal.strategy,
            proposal.elapsed_ms,
            proposal.fallback,
            refusal=answer.reason,
        )

    draft = opened(ledger, request, proposal.extra_s)
    if objection := _objection(draft, request.id, answer):
        spent_ms = proposal.elapsed_ms + _since_ms(started)
        return judge(ledger, _fall_back(ledger, request, proposal.extra_s, objection, spent_ms))

    changed = draft.placement()
    return Decision(
        request,
        True,
        draft.ledger,
        proposal.strategy,
        fallback=proposal.fallback,
        moves=moves_between(ledger, draft.ledger, changed),
        woken=_woken(ledger, changed),
        elapsed_ms=proposal.elapsed_ms + _since_ms(started),
    )


def opened(ledger: Ledger, request: Request, extra_s: float = 0) -> Draft:
    """A draft in which the request has no hosts yet. It starts now, or replaces its lease."""
    draft, end_s = Draft(ledger), ledger.now_s + request.duration_s
    if request.id in ledger.leases:
        end_s = ledger.leases[request.id].end_s + extra_s
        for point in range(len(request.points)):
            draft.lift(request.id, point)
    draft.open(request, end_s)
    return draft


def _objection(draft: Draft, name: str, answer: Placement) -> str:
    leases = draft.ledger.leases
    # A lease may have ended while the strategy was at work.
    current = {other: hosts for other, hosts in answer.items() if other in leases}
    if shortfall := draft.apply(current):
        node = draft.network.ids[shortfall.node]
        return f"the ledger refused the answer: {shortfall.budget} at {node}"
    dropped = any(
        host is None and draft.home(other, point) is not None
        for other, hosts in current.items()
        for point, host in enumerate(hosts)
    )
    if dropped or not _excused(draft, name).issuperset(leases[name].open_points()):
        return "the ledger refused the answer: it leaves a point without a host"
    return ""


def _excused(draft: Draft, name: str) -> set[int]:
    """The points that need no host: those left out, and in an update those that had none."""
    before, lease = draft.base.leases.get(name), draft.ledger.leases[name]
    if before and lease.end_s <= before.end_s:
        return set(before.open_points())
    return set(lease.request.shunned.left_out if lease.request.shunned else ())


def _fall_back(
    ledger: Ledger, request: Request, extra_s: float, why: str, spent_ms: float
) -> Proposal:
    greedy = propose(ledger, request, Greedy(), extra_s=extra_s)
    return replace(greedy, elapsed_ms=spent_ms + greedy.elapsed_ms, fallback=why)


def _woken(before: Ledger, changed: Placement) -> tuple[str, ...]:
    network = before.network
    hosts = {host for hosts in changed.values() for host in hosts if host is not None}
    awake = {node for host in hosts for node in network.routes[host].nodes}
    return tuple(
        network.ids[node]
        for node in sorted(awake)
        if network.on_battery[node] and not before.is_awake(node)
    )


def _since_ms(started: float) -> float:
    return 1e3 * (time.perf_counter() - started)
