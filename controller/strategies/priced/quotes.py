"""The cheapest host for the rest of a point, as things stand."""

import math
from typing import NamedTuple

from controller.model.draft import SLACK, Draft, Finding
from controller.model.ledger import Key
from controller.strategies.priced.valuation import Valuation

_HOSTS_QUOTED = 3  # that fit, in order of their estimate


class Offer(NamedTuple):
    """A change to a draft, made in a copy of it."""

    cost: float
    draft: Draft


class Candidate(NamedTuple):
    estimate: float
    host: int
    finding: Finding | None  # None if a battery plainly rules it out


class Quote(NamedTuple):
    cost: float
    host: int | None
    looked_at: list[Candidate]  # in order of their estimate


def lacks_energy(draft: Draft, host: int, joules: float, bits: float) -> bool:
    """Rules out most hosts that do not fit, for much less than it takes to examine one."""
    residual_j = draft.ledger.residual_j
    for node, per_bit, _, _ in draft.network.routes[host].batteries:
        need_j = per_bit * bits + (joules if node == host else 0)
        if residual_j.item(node) < need_j and draft.spendable_j(node) + SLACK < need_j:
            return True
    return False


class Quoter:
    def __init__(self, valuation: Valuation) -> None:
        self.valuation = valuation
        self._ranked: dict[Key, list[tuple[float, int]]] = {}

    def ranked(self, draft: Draft, key: Key) -> list[tuple[float, int]]:
        """A point's candidates, each with what a second on it costs at the listed prices."""
        if (found := self._ranked.get(key)) is None:
            lease = draft.ledger.leases[key[0]]
            hosts = lease.candidates[key[1]]
            found = sorted(zip(self.valuation.per_second(lease.request, hosts), hosts, strict=True))
            self._ranked[key] = found
        return found

    def cheapest(
        self, draft: Draft, key: Key, besides: int | None = None, below: float = math.inf
    ) -> Quote:
        ledger, lease = draft.ledger, draft.ledger.leases[key[0]]
        left_s = lease.end_s - lease.open_from_s(key[1], ledger.now_s)
        joules, bits = lease.request.power_w * left_s, lease.request.rate_bps * left_s
        best, looked_at, quoted = None, [], 0
        for per_second, host in self.ranked(draft, key):
            if (estimate := per_second * left_s) >= below or quoted == _HOSTS_QUOTED:
                break
            if host == besides:
                continue
            if lacks_energy(draft, host, joules, bits):
                looked_at.append(Candidate(estimate, host, None))
                continue
            finding = draft.examine(*key, host)
            if not finding.shortfalls:
                quoted += 1
                cost = self.valuation.cost(draft, lease.request, host, left_s, finding)
                if cost < below:
                    below, best = cost, host
            looked_at.append(Candidate(estimate, host, finding))
        return Quote(below, best, looked_at)

    def cost(self, draft: Draft, key: Key, host: int, to_s: float | None = None) -> float:
        """Of an open point's next stretch; infinite if it does not fit."""
        lease, finding = draft.ledger.leases[key[0]], draft.examine(*key, host, to_s, in_full=False)
        if finding.shortfalls:
            return math.inf
        span_s = (to_s or lease.end_s) - lease.open_from_s(key[1], draft.ledger.now_s)
        return self.valuation.cost(draft, lease.request, host, span_s, finding)
