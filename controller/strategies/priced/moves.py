"""Moves of points that have a host: to make room, or because another has become much cheaper."""

import math
from collections.abc import Iterable

from controller.model.draft import Draft, Finding, Shortfall
from controller.model.lease import Stay
from controller.model.ledger import Key
from controller.strategies.handovers import SHORTEST_STRETCH_S
from controller.strategies.priced.holders import holders
from controller.strategies.priced.quotes import Offer, Quoter, lacks_energy

# A migration disturbs a tenant, so it has to gain this much: to make room, and unprompted.
_ROOM_TOLL, _MOVE_TOLL = 0.04, 0.06
_AHEAD_TOLL = 0.01  # a point that has not begun disturbs nobody
_MOVES_PER_HOST = 3
_MOVES_TRIED = 6
_LEAST_RELIEF = 0.2  # of a shortfall
_UNRELIEVED_COST = 0.2  # of a whole shortfall, when moves are compared
_REBALANCED = 3


class Moves:
    def __init__(self, quoter: Quoter) -> None:
        self._quoter = quoter
        self._valuation = quoter.valuation

    def clear(
        self, draft: Draft, key: Key, host: int, finding: Finding, allowance: float
    ) -> Offer | None:
        """A point on a host that lacks room, once moves for less than `allowance` have made it."""
        spent = 0.0
        for left in range(_MOVES_PER_HOST, 0, -1):
            relief = self._relieve(draft, key, finding.shortfalls[0], allowance - spent, left)
            if relief is None:
                break
            spent, draft = spent + relief.cost, relief.draft
            if not (finding := draft.examine(*key, host)).shortfalls:
                lease = draft.ledger.leases[key[0]]
                left_s = lease.end_s - lease.open_from_s(key[1], draft.ledger.now_s)
                spent += self._valuation.cost(draft, lease.request, host, left_s, finding)
                draft.place(*key, host)
                return Offer(spent, draft)
        return None

    def rebalance(self, draft: Draft, hosts: Iterable[int]) -> Draft:
        """Move the points on these hosts that another would serve for much less."""
        stays = (stay for host in hosts for stay in draft.base.stays[host])
        hopes = [(gain, stay) for stay in stays if (gain := self._hoped_gain(draft, stay)) > 0]
        for _, stay in sorted(hopes, reverse=True)[:_REBALANCED]:
            key, trial = (stay.name, stay.point), draft.copy()
            trial.lift(*key)
            below = self._saving(trial, key, stay.host) - _toll(draft, stay.name, _MOVE_TOLL)
            if (target := self._quoter.cheapest(trial, key, stay.host, below).host) is not None:
                trial.place(*key, target)
                draft = trial
        return draft

    def _hoped_gain(self, draft: Draft, stay: Stay) -> float:
        """At the listed prices, beyond most of the toll."""
        ledger, valuation = draft.ledger, self._valuation
        per_joule, per_bit = valuation.per_joule, valuation.per_bit
        if (lease := ledger.leases.get(stay.name)) is None:
            return 0
        left_s = stay.to_s - max(stay.from_s, ledger.now_s)
        joules, bits = lease.request.power_w * left_s, stay.rate_bps * left_s
        bar = joules * per_joule[stay.host] + bits * per_bit[stay.host]
        bar -= 0.7 * _toll(draft, stay.name, _MOVE_TOLL)
        if bar <= 0 or lease.sole_host(stay.point) != stay.host or not lease.may_move(stay.point):
            return 0
        gain = 0.0
        for host in lease.candidates[stay.point]:
            saved = bar - joules * per_joule[host] - bits * per_bit[host]
            if saved > gain and _may_take(draft, stay, host):
                gain = saved
        return gain

    def _relieve(
        self, draft: Draft, key: Key, lack: Shortfall, allowance: float, moves_left: int
    ) -> Offer | None:
        """The move that best shrinks a shortfall."""
        ledger, options = draft.ledger, []
        least = lack.amount * (_LEAST_RELIEF if moves_left > 1 else 1)
        for stay, reliefs in holders(draft, self._valuation.routes, key, lack, least):
            request = ledger.leases[stay.name].request
            left_s = stay.to_s - max(stay.from_s, ledger.now_s)
            at_home, *elsewhere = self._valuation.per_second(request, [stay.host, *reliefs])
            toll = _toll(draft, stay.name, _ROOM_TOLL)
            for (target, freed), per_second in zip(reliefs.items(), elsewhere, strict=True):
                net = (per_second - at_home) * left_s + toll
                if net < allowance and _may_take(draft, stay, target):
                    unrelieved = max(1 - freed / lack.amount, 0)
                    options.append((net + _UNRELIEVED_COST * unrelieved, toll, stay, target))
        lifted: dict[Stay, Draft] = {}
        for _, toll, stay, target in sorted(options)[:_MOVES_TRIED]:
            other = (stay.name, stay.point)
            if (trial := lifted.get(stay)) is None:
                trial = lifted[stay] = draft.copy()
                trial.lift(*other)
            if (cost := self._quoter.cost(trial, other, target)) < math.inf:
                cost += toll - self._saving(trial, other, stay.host)
                if cost < allowance:
                    trial.place(*other, target)
                    return Offer(cost, trial)
        return None

    def _saving(self, draft: Draft, key: Key, home: int) -> float:
        """What a lifted point has given back, though it may not be allowed to return."""
        lease = draft.ledger.leases[key[0]]
        left_s = lease.end_s - lease.open_from_s(key[1], draft.ledger.now_s)
        return self._valuation.cost(draft, lease.request, home, left_s, draft.examine(*key, home))


def _may_take(draft: Draft, stay: Stay, host: int) -> bool:
    """A quick first look. It is lenient with relays, which may get back what the point takes."""
    ledger = draft.ledger
    request, left_s = ledger.leases[stay.name].request, stay.to_s - max(stay.from_s, ledger.now_s)
    if ledger.residual_j.item(host) < request.power_w * left_s:
        return False
    if sum([each.name == stay.name for each in ledger.stays[host]]) >= request.points_per_node:
        return False
    return not lacks_energy(draft, host, 0, stay.rate_bps * left_s / 2)


def _toll(draft: Draft, name: str, running: float) -> float:
    """A host needs time to fetch the program, so a point that is about to begin pays in full."""
    if (before := draft.base.leases.get(name)) is None:
        return 0.0
    return running if before.start_s < draft.base.now_s + SHORTEST_STRETCH_S else _AHEAD_TOLL
