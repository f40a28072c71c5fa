"""The cheapest way to place a request's points: on single hosts, in turns, or after moves."""

import math

from controller.model.draft import Budget, Draft
from controller.model.ledger import Key
from controller.strategies.priced.holders import MOVABLE
from controller.strategies.priced.moves import Moves
from controller.strategies.priced.quotes import Offer, Quote, Quoter
from controller.strategies.priced.turns import Turns
from controller.strategies.priced.valuation import Valuation

_HOSTS_CLEARED = 4
_LEAST_GAIN = 0.05  # for which moves are looked for, where the point has a host without them


class Search:
    def __init__(
        self, draft: Draft, valuation: Valuation, *, is_pressed: bool, hands_over: bool
    ) -> None:
        """Unless demand presses on the site, a point has as few hosts as it can."""
        self.draft = draft.copy()
        self._is_pressed, self._hands_over = is_pressed, hands_over
        self._quoter = Quoter(valuation)
        self._moves, self._turns = Moves(self._quoter), Turns(self._quoter)

    def place(self, name: str) -> float | None:
        """Place every open point. Returns the cost, or None if one has no room."""
        keys = [(name, point) for point in self.draft.ledger.leases[name].open_points()]
        total = 0.0
        # Those with most to lose by not getting their best host choose first.
        for key in sorted(keys, key=self._regret, reverse=True) if len(keys) > 1 else keys:
            if (cost := self._place_point(key)) is None:
                return None
            total += cost
        return total

    def rebalance(self, name: str) -> None:
        """Only around a lease, so that the work does not grow with what is booked elsewhere."""
        hosts = {host for each in self.draft.ledger.leases[name].candidates for host in each}
        self.draft = self._moves.rebalance(self.draft, sorted(hosts))

    def _regret(self, key: Key) -> float:
        lease, residual_j = self.draft.ledger.leases[key[0]], self.draft.ledger.residual_j
        joules, best = lease.request.power_w * (lease.end_s - lease.start_s), None
        for per_second, host in self._quoter.ranked(self.draft, key):
            if residual_j.item(host) >= joules:
                if best is not None:
                    return per_second - best
                best = per_second
        return math.inf

    def _place_point(self, key: Key) -> float | None:
        draft, lease = self.draft, self.draft.ledger.leases[key[0]]
        whole = self._nearest(key) if lease.request.nearest else self._quoter.cheapest(draft, key)
        offer = self._after_moves(key, whole)
        if self._hands_over:
            offer = self._in_turns(key, whole, offer) or offer
        if offer:
            self.draft = offer.draft
            return offer.cost
        if whole.host is None:
            return None
        draft.place(*key, whole.host)
        return whole.cost

    def _in_turns(self, key: Key, whole: Quote, after_moves: Offer | None) -> Offer | None:
        """One that beats the others."""
        if not self._is_pressed:
            is_needed = whole.host is None and after_moves is None
            return self._turns.fewest(self.draft, key) if is_needed else None
        below = after_moves.cost if after_moves else whole.cost
        if whole.host is None:
            return self._turns.cheapest(self.draft, key, below)
        return self._turns.undercut(self.draft, key, whole._replace(cost=below))

    def _nearest(self, key: Key) -> Quote:
        lease = self.draft.ledger.leases[key[0]]
        place, hosts = lease.request.points[key[1]], lease.candidates[key[1]]
        for host in self.draft.network.nearest_first(place, hosts):
            if (cost := self._quoter.cost(self.draft, key, host)) < math.inf:
                return Quote(cost, host, [])
        return self._quoter.cheapest(self.draft, key)

    def _after_moves(self, key: Key, whole: Quote) -> Offer | None:
        draft, best, below, tried = self.draft, None, whole.cost, 0
        for estimate, host, known in whole.looked_at:
            if tried == _HOSTS_CLEARED or estimate + _LEAST_GAIN > below:
                break
            if known is None and not draft.ledger.stays[host]:
                continue
            finding = known or draft.examine(*key, host)
            if finding.shortfalls and all(self._others_hold(*each) for each in finding.shortfalls):
                tried += 1
                offer = self._moves.clear(draft, key, host, finding, below - estimate)
                if offer and offer.cost < below:
                    best, below = offer, offer.cost
        return best

    def _others_hold(self, budget: Budget, node: int, amount: float) -> bool:
        if budget is not Budget.ENERGY:
            return budget in MOVABLE
        ledger = self.draft.ledger
        return bool(ledger.energy_j(node) - ledger.residual_j.item(node) >= amount)
