"""Migrates placed points: to make room for another, or because another host is much cheaper."""

import math
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence

from controller.model import profile
from controller.model.draft import IMMOVABLE, Budget, Draft, FitCheck, Shortfall
from controller.model.lease import Stay
from controller.model.ledger import Key
from controller.strategies.handovers import SHORTEST_STRETCH_S
from controller.strategies.priced.footprints import RouteMatrix
from controller.strategies.priced.quotes import Offer, Quoter, lacks_energy

# A migration interrupts a tenant, so it must gain this much: to make room, and to rebalance.
_ROOM_TOLL, _MOVE_TOLL = 0.04, 0.06
_AHEAD_TOLL = 0.01  # moving a point that has not begun interrupts nobody
_MOVES_PER_HOST = 3
_MOVES_TRIED = 6
_MIN_RELIEF = 0.2  # of a shortfall
_UNRELIEVED_COST = 0.2  # of a whole shortfall, when moves are compared
_REBALANCED = 3
_MAX_HOLDERS = 12
MOVABLE = frozenset(Budget) - IMMOVABLE

Reliefs = dict[int, float]  # the amount that a move frees, by its target host


class Moves:
    def __init__(self, quoter: Quoter) -> None:
        self._quoter = quoter
        self.valuation = quoter.valuation

    def clear(
        self, draft: Draft, key: Key, host: int, check: FitCheck, allowance: float
    ) -> Offer | None:
        """Make room on a host by moves that cost less than `allowance`, and place the point."""
        spent = 0.0
        for left in range(_MOVES_PER_HOST, 0, -1):
            relief = self._relieve(draft, key, check.shortfalls[0], allowance - spent, left)
            if relief is None:
                break
            spent, draft = spent + relief.cost, relief.draft
            if not (check := draft.examine(*key, host)).shortfalls:
                spent += self.valuation.cost(draft, key, host, check)
                draft.place(*key, host)
                return Offer(spent, draft)
        return None

    def rebalance(self, draft: Draft, hosts: Iterable[int]) -> Draft:
        """Move the points on these hosts that another would serve for much less."""
        stays = (stay for host in hosts for stay in draft.base.stays[host])
        hopes = [(gain, stay) for stay in stays if (gain := self._hoped_gain(draft, stay)) > 0]
        for _, stay in sorted(hopes, reverse=True)[:_REBALANCED]:
            draft = self.move(draft, [(stay.name, stay.point)], [stay.host])
        return draft

    def move(self, draft: Draft, keys: Sequence[Key], besides: Container[int]) -> Draft:
        """Move these points to their cheapest other hosts, or return `draft` unless that pays."""
        trial, gain = draft.copy(), 0.0
        for name, point in keys:
            home = trial.ledger.leases[name].plans[point][0].host
            trial.lift(name, point)
            gain += self._saving(trial, (name, point), home) - toll_for(draft, name)
        for key in keys:
            cost, target, _ = self._quoter.cheapest(trial, key, besides, gain)
            if target is None:
                return draft
            trial.place(*key, target)
            gain -= cost
        return trial

    def _hoped_gain(self, draft: Draft, stay: Stay) -> float:
        """Estimate a move's gain at the listed prices, less most of the toll."""
        ledger, valuation = draft.ledger, self.valuation
        per_joule, per_bit = valuation.per_joule, valuation.per_bit
        if (lease := ledger.leases.get(stay.name)) is None:
            return 0
        from_s = max(stay.from_s, ledger.now_s)
        left_s = stay.to_s - from_s
        joules, bits = lease.request.power_w * left_s, stay.rate_bps * left_s
        bar = joules * per_joule[stay.host] + bits * per_bit[stay.host]
        bar -= 0.7 * toll_for(draft, stay.name)
        if bar <= 0 or lease.sole_host(stay.point) != stay.host or not lease.may_move(stay.point):
            return 0
        gain = 0.0
        for host in lease.candidates[stay.point]:
            saved = bar - joules * per_joule[host] - bits * per_bit[host]
            if saved > gain and _may_take(draft, stay, host):
                saved -= valuation.route_awake_cost(ledger, host, from_s, stay.to_s)
                gain = max(gain, saved)
        return gain

    def _relieve(
        self, draft: Draft, key: Key, lack: Shortfall, allowance: float, moves_left: int
    ) -> Offer | None:
        """Return the move that best reduces a shortfall."""
        ledger, options = draft.ledger, []
        least = lack.amount * (_MIN_RELIEF if moves_left > 1 else 1)
        for stay, reliefs in holders(draft, self.valuation.routes, key, lack, least):
            request = ledger.leases[stay.name].request
            from_s = max(stay.from_s, ledger.now_s)
            at_home, *elsewhere = self.valuation.per_second(request, [stay.host, *reliefs])
            toll = toll_for(draft, stay.name, _ROOM_TOLL)
            for (target, freed), per_second in zip(reliefs.items(), elsewhere, strict=True):
                net = (per_second - at_home) * (stay.to_s - from_s) + toll
                net += self.valuation.route_awake_cost(ledger, target, from_s, stay.to_s)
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
        """Return the cost that a lifted point has freed, even if it may not return."""
        return self.valuation.cost(draft, key, home, draft.examine(*key, home))


def _may_take(draft: Draft, stay: Stay, host: int) -> bool:
    """Check quickly if a host might fit. It is lenient with relays, which may get energy back."""
    ledger = draft.ledger
    request, left_s = ledger.leases[stay.name].request, stay.to_s - max(stay.from_s, ledger.now_s)
    if ledger.residual_j.item(host) < request.power_w * left_s:
        return False
    if sum([each.name == stay.name for each in ledger.stays[host]]) >= request.points_per_node:
        return False
    return not lacks_energy(draft, host, 0, stay.rate_bps * left_s / 2)


def toll_for(draft: Draft, name: str, running: float = _MOVE_TOLL) -> float:
    """Return a move's toll. A point about to begin pays in full: its host needs the program."""
    if (before := draft.base.leases.get(name)) is None:
        return 0.0
    return running if before.start_s < draft.base.now_s + SHORTEST_STRETCH_S else _AHEAD_TOLL


def holders(
    draft: Draft, routes: RouteMatrix, key: Key, lack: Shortfall, least: float
) -> Iterator[tuple[Stay, Reliefs]]:
    """Yield the largest movable holders of a lacking budget that can free `least` or more."""
    if lack.budget is Budget.ENERGY:
        held, share_on = _of_energy(draft, routes, lack.node)
    else:
        held, share_on = _at_the_peak(draft, routes, key, lack)
    leases = draft.ledger.leases
    for amount, stay in sorted(held, reverse=True)[:_MAX_HOLDERS]:
        if amount < least:
            break
        lease, max_share_left = leases[stay.name], 1 - least / amount
        if lease.may_move(stay.point):
            shares = share_on(stay)
            at_home = shares[stay.host]
            reliefs = {
                host: amount * (1 - share_left)
                for host in lease.candidates[stay.point]
                if (share_left := shares.get(host, 0) / at_home) <= max_share_left
            }
            if reliefs:
                yield stay, reliefs


# What each stay holds; and for a stay, what it would hold on each host, in any one unit.
_Held = tuple[list[tuple[float, Stay]], Callable[[Stay], Mapping[int, float]]]


def _of_energy(draft: Draft, routes: RouteMatrix, node: int) -> _Held:
    ledger, per_bit = draft.ledger, routes.joules_per_bit_on(node)

    def watts(stay: Stay) -> dict[int, float]:
        drawn = {host: joules * stay.rate_bps for host, joules in per_bit.items()}
        drawn[node] += ledger.leases[stay.name].request.power_w
        return drawn

    held = []
    for host, joules in per_bit.items():
        for stay in ledger.stays[host]:
            own_w = ledger.leases[stay.name].request.power_w if host == node else 0
            left_s = stay.to_s - max(stay.from_s, ledger.now_s)
            held.append(((joules * stay.rate_bps + own_w) * left_s, stay))
    return held, watts


def _at_the_peak(draft: Draft, routes: RouteMatrix, key: Key, lack: Shortfall) -> _Held:
    ledger, lease = draft.ledger, draft.ledger.leases[key[0]]
    from_s = lease.open_from_s(key[1], ledger.now_s)
    is_airtime = lack.budget is Budget.AIRTIME
    shares = routes.airtime_per_bps_on(lack.node) if is_airtime else {lack.node: 1.0}
    stays = (stay for host in shares for stay in ledger.stays[host])
    during = profile.during(stays, from_s, lease.end_s)
    if is_airtime:
        held = [(stay.rate_bps * shares[stay.host], stay) for stay in during]
    elif lack.budget is Budget.POINTS_PER_NODE:
        held = [(1.0, stay) for stay in during if stay.name == key[0]]
    elif lack.budget is Budget.EXCLUSIVE:
        held = [(1.0, stay) for stay in during if stay.name != key[0]]
    else:
        held = [(getattr(stay, lack.budget), stay) for stay in during]
    if any(stay.from_s > from_s for stay in during):
        at_s = profile.peak([(s.from_s, s.to_s, amount) for amount, s in held])[1]
        held = [(amount, stay) for amount, stay in held if stay.from_s <= at_s < stay.to_s]
    return held, lambda _: shares
