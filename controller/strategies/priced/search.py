"""The cheapest hosts for a request's points, and the moves that pay for themselves."""

import math
from typing import NamedTuple

from controller.model.draft import Budget, Draft, Shortfall
from controller.strategies.handovers import place_in_turns
from controller.strategies.priced.valuation import Valuation

# A migration disturbs a tenant, so it has to gain this much: to make room, and unprompted.
_ROOM_TOLL, _MOVE_TOLL = 0.1, 0.14
_HOSTS_QUOTED = 2  # that fit, in order of their estimate
_HOSTS_CLEARED = 3  # that do not fit
_POINTS_TRIED = 4  # for each move
_MOVES_PER_HOST = 2

_Key = tuple[str, int]  # a lease and one of its points


class _Quote(NamedTuple):
    cost: float
    host: int
    moves: tuple[tuple[_Key, int], ...] = ()  # to be made first


class Search:
    def __init__(self, draft: Draft, valuation: Valuation) -> None:
        self._draft = draft
        self._ledger = draft.ledger
        self._valuation = valuation
        self._estimates: dict[_Key, list[tuple[float, int]]] = {}

    def place(self, name: str) -> float | None:
        """Place every open point. Returns the cost, or None if one has no room."""
        points = self._ledger.leases[name].open_points()
        total = 0.0
        # Those with most to lose by not getting their best host choose first.
        for point in sorted(points, key=lambda point: -self._regret((name, point))):
            if (quote := self._best((name, point))) is None:
                if not (
                    self._outlasts_batteries(name) and place_in_turns(self._draft, name, point)
                ):
                    return None
                continue
            for key, target in quote.moves:
                self._move(key, target)
            self._draft.place(name, point, quote.host)
            total += quote.cost
        return total

    def _outlasts_batteries(self, name: str) -> bool:
        lease, network = self._ledger.leases[name], self._ledger.network
        joules = lease.request.power_w * (lease.end_s - lease.start_s)
        return bool(joules > network.battery_j[network.on_battery].min(initial=math.inf))

    def rebalance(self) -> None:
        """Move the running points whose hosts have become much dearer than others."""
        for _, key, home in sorted(self._overpriced())[:_POINTS_TRIED]:
            self._draft.lift(*key)
            staying = self._valuation.cost(self._draft, *key, home)
            quotes = self._quotes(key, besides=home)
            pays = quotes and staying - quotes[0].cost > _MOVE_TOLL
            self._draft.place(*key, quotes[0].host if pays else home)

    def _overpriced(self) -> list[tuple[float, _Key, int]]:
        per_joule, per_bit = self._valuation.per_joule, self._valuation.per_bit
        residual_j, found = self._ledger.residual_j.tolist(), []
        for name, lease in self._draft.base.leases.items():
            left_s = lease.end_s - self._ledger.now_s
            joules, bits = lease.request.power_w * left_s, lease.request.rate_bps * left_s
            for point, home in enumerate(self._ledger.leases[name].hosts):
                if (
                    home is None
                    or not self._ledger.leases[name].may_move(point)
                    or (now := joules * per_joule[home] + bits * per_bit[home]) < _MOVE_TOLL
                ):
                    continue
                others = [n for n in lease.candidates[point] if residual_j[n] > joules]
                best = min([joules * per_joule[n] + bits * per_bit[n] for n in others], default=now)
                if now - best > 0.7 * _MOVE_TOLL:
                    found.append((best - now, (name, point), home))
        return found

    def _ranked(self, key: _Key) -> list[tuple[float, int]]:
        """Candidates by estimate, without those whose battery could never carry the point."""
        lease = self._ledger.leases[key[0]]
        request, left_s = lease.request, lease.end_s - max(lease.start_s, self._ledger.now_s)
        if key not in self._estimates:
            joules, before = request.power_w * left_s, self._draft.base
            self._estimates[key] = sorted(
                (self._valuation.estimate(request, left_s, host), host)
                for host in lease.candidates[key[1]]
                if before.served[host] or before.residual_j.item(host) >= joules
            )
        return self._estimates[key]

    def _regret(self, key: _Key) -> float:
        ranked = self._ranked(key)
        return ranked[1][0] - ranked[0][0] if len(ranked) > 1 else math.inf

    def _quotes(self, key: _Key, besides: int | None = None) -> list[_Quote]:
        """The cheapest hosts that have room as things stand."""
        quotes: list[_Quote] = []
        for estimate, host in self._ranked(key):
            if len(quotes) >= _HOSTS_QUOTED and estimate >= min(quotes).cost:
                break
            if host != besides and self._draft.fits(*key, host):
                quotes.append(_Quote(self._valuation.cost(self._draft, *key, host), host))
        return sorted(quotes)

    def _best(self, key: _Key) -> _Quote | None:
        quotes = self._quotes(key)
        best, tried = min(quotes, default=None), 0
        for estimate, host in self._ranked(key):
            if tried == _HOSTS_CLEARED or (best and estimate + _ROOM_TOLL > best.cost):
                break
            if self._could_be_cleared(key, host):
                tried += 1
                if (quote := self._clear(key, host)) and (best is None or quote < best):
                    best = quote
        return best

    def _could_be_cleared(self, key: _Key, host: int) -> bool:
        """Whether the host lacks room, and only room that other points hold."""
        lacks = False
        for budget, node, amount in self._draft.shortfalls(*key, host):
            if budget in (Budget.COVERAGE, Budget.MAINTENANCE, Budget.EXCLUSIVE):
                return False
            if budget is Budget.ENERGY:
                promised_j = self._ledger.energy_j(node) - self._ledger.residual_j[node]
                if promised_j < amount:
                    return False
            lacks = True
        return lacks

    def _clear(self, key: _Key, host: int) -> _Quote | None:
        """The cost of a host once other points have made way. Leaves the draft as it was."""
        made: list[tuple[_Key, int, int]] = []
        spent, quote = 0.0, None
        while shortfall := next(self._draft.shortfalls(*key, host), None):
            relief = self._relief(key, host, shortfall) if len(made) < _MOVES_PER_HOST else None
            if relief is None:
                break
            cost, other, target = relief
            made.append((other, self._move(other, target), target))
            spent += cost
        else:
            moves = tuple((other, target) for other, _, target in made)
            quote = _Quote(spent + self._valuation.cost(self._draft, *key, host), host, moves)
        for other, home, _ in reversed(made):
            self._move(other, home)
        return quote

    def _relief(self, key: _Key, host: int, lack: Shortfall) -> tuple[float, _Key, int] | None:
        """The move that best shrinks a shortfall: its cost, the point and its target."""
        draft, options = self._draft, []
        leases = self._ledger.leases
        movable = [k for k in self._in_the_way(key, lack) if leases[k[0]].may_move(k[1])]
        for other in movable[:_POINTS_TRIED]:
            home = self._ledger.leases[other[0]].hosts[other[1]]
            assert home is not None
            draft.lift(*other)
            saving = self._valuation.cost(draft, *other, home)
            toll = 0 if draft.home(*other) is None else _ROOM_TOLL
            for cost, target, _ in self._quotes(other, besides=home):
                draft.place(*other, target)
                lacks = (s.amount for s in draft.shortfalls(*key, host) if s.budget is lack.budget)
                left = next(lacks, 0) / lack.amount
                draft.lift(*other)
                if left < 0.8:
                    net = cost - saving + toll
                    options.append((net + 0.2 * left, (net, other, target)))
                if not left:
                    break
            draft.place(*other, home)
        return min(options)[1] if options else None

    def _in_the_way(self, key: _Key, lack: Shortfall) -> list[_Key]:
        """The points that hold the budget, those that would free most of it first."""
        ledger, leases = self._ledger, self._ledger.leases
        if lack.budget is Budget.POINTS_PER_NODE:
            return [other for other in ledger.hosted[lack.node] if other[0] == key[0]]
        if lack.budget is Budget.ENERGY:
            watts = ledger.served[lack.node]
            return sorted(watts, key=lambda k: watts[k] * (ledger.now_s - leases[k[0]].end_s))
        if lack.budget is Budget.AIRTIME:
            load = self._valuation.routes.airtime_per_bps_on(lack.node)
            freed = [
                (leases[name].request.rate_bps * relief, (name, point))
                for host in load.nonzero()[0].tolist()
                for name, point in ledger.hosted[host]
                if (relief := load[host] - load[leases[name].candidates[point]].min()) > 0
            ]
            return [other for _, other in sorted(freed, reverse=True)]
        return sorted(
            ledger.hosted[lack.node], key=lambda k: -getattr(leases[k[0]].request, lack.budget)
        )

    def _move(self, key: _Key, target: int) -> int:
        """Returns where the point was."""
        home = self._ledger.leases[key[0]].hosts[key[1]]
        assert home is not None
        self._draft.lift(*key)
        self._draft.place(*key, target)
        return home
