"""One change each that would get a rejected request admitted. None is given untried."""

import math
import time
from collections.abc import Callable

from controller.admission.decide import judge, propose
from controller.admission.quota import Allowance
from controller.model.ledger import Ledger
from controller.model.request import Request
from controller.strategies.base import Strategy
from controller.views import Suggestions

# Other requests wait meanwhile. Out of time, a suggestion is more modest or left out.
MOST_POINTS, _CPU_S = 100, 1.0
_STARTS_TRIED = 40
_PRECISION = 0.01  # of a duration or a rate


def suggest(
    ledger: Ledger, request: Request, strategy: Strategy, allowance: Allowance
) -> Suggestions:
    deadline = time.thread_time() + _CPU_S

    def is_admitted(on: Ledger, **changes: float) -> bool:
        changed = request.model_copy(update=changes)
        if allowance.objection(changed) or time.thread_time() > deadline:
            return False
        decision = judge(on, propose(on, changed, strategy, learn=False))
        return allowance.applied(on, decision).admitted

    if len(request.points) > MOST_POINTS or not all(ledger.network.covering(request)):
        return Suggestions()
    return Suggestions(
        start_in_s=_earliest_start_s(ledger, request, is_admitted),
        duration_s=_largest(request.duration_s, lambda s: is_admitted(ledger, duration_s=s)),
        rate_bps=_largest(request.rate_bps, lambda bps: is_admitted(ledger, rate_bps=bps)),
    )


def _largest(refused: float, works: Callable[[float], bool]) -> float | None:
    """The largest whole number below `refused` that works, or one within the precision of it."""
    low, high = 1, math.ceil(refused)
    if high <= low or not works(float(low)):
        return None
    while high - low > max(1, _PRECISION * low):
        middle = (low + high) // 2
        low, high = (middle, high) if works(float(middle)) else (low, middle)
    return low


def _earliest_start_s(
    ledger: Ledger, request: Request, works: Callable[[Ledger], bool]
) -> float | None:
    """Room comes only when a lease ends, and only from one that shares a node or a link."""
    routes = ledger.network.routes
    hosts = {host for each in ledger.network.covering(request) for host in each}
    nodes = {node for host in hosts for node in routes[host].nodes}
    links = {link for host in hosts for link in routes[host].links.tolist()}
    ends_s = sorted(
        {
            lease.end_s
            for lease in ledger.leases.values()
            for host in lease.hosts
            if host is not None
            and (host in nodes or not links.isdisjoint(routes[host].links.tolist()))
        }
    )
    later = ledger.copy()
    for end_s in ends_s[: _STARTS_TRIED - 1] + ends_s[_STARTS_TRIED - 1 :][-1:]:
        wait_s = math.floor(end_s - ledger.now_s) + 1
        later.advance(ledger.now_s + wait_s)
        if works(later):
            return wait_s
    return None
