"""Several hosts in turn for one point, each hand-over at a toll."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from controller.model.draft import Draft
from controller.model.ledger import Key
from controller.strategies.handovers import MARGIN_S, MOST_STRETCHES, SHORTEST_STRETCH_S, reach_s
from controller.strategies.priced.quotes import Offer, Quote, Quoter

_TOLL = 0.035  # a hand-over disturbs a tenant like any migration, so it has to gain this much
_HOSTS_TRIED = 2


class _Part(NamedTuple):
    """A stretch that stops short of its lease's end."""

    cost: float  # with the toll
    span_s: float
    host: int
    to_s: float


def _by_price(part: _Part) -> float:
    return part.cost / part.span_s


def _longest(part: _Part) -> float:
    return -part.span_s


class Turns:
    def __init__(self, quoter: Quoter) -> None:
        self._quoter = quoter
        self._valuation = quoter.valuation

    def undercut(self, draft: Draft, key: Key, whole: Quote) -> Offer | None:
        """A start on a host that is cheaper than the best single one, but cannot finish."""
        lease = draft.ledger.leases[key[0]]
        left_s = lease.end_s - lease.open_from_s(key[1], draft.ledger.now_s)
        joules, hopes = lease.request.power_w * left_s, []
        for estimate, host, _ in whole.looked_at:
            usable_j = draft.spendable_j(host) - self._valuation.relay_need_j[host]
            if (
                0 < usable_j < joules
                and (gain := (whole.cost - estimate) * usable_j / joules) > _TOLL
            ):
                hopes.append((gain, host))
        hosts = [host for _, host in sorted(hopes, reverse=True)[:_HOSTS_TRIED]]
        gains = [
            (whole.cost * part.span_s / left_s - part.cost, part)
            for part in self._parts(draft, key, hosts, spare_relays=True)
        ]
        if not gains or (best := max(gains))[0] <= 0:
            return None
        part, trial = best[1], draft.copy()
        trial.place(*key, part.host, part.to_s)
        cost, last, _ = self._quoter.cheapest(trial, key, part.host, whole.cost - part.cost)
        if last is None:
            return None
        trial.place(*key, last)
        return Offer(part.cost + cost, trial)

    def cheapest(self, draft: Draft, key: Key, below: float) -> Offer | None:
        """For a point that no single host can carry."""
        return self._chain(draft, key, _by_price, below, spare_relays=True)

    def fewest(self, draft: Draft, key: Key) -> Offer | None:
        """The same with as few hand-overs as can be found, and only then by price."""
        first = self._chain(draft, key, _longest, math.inf, spare_relays=False)
        if first is None:
            return None
        thrifty = (
            self._chain(draft, key, rank, math.inf, spare_relays=True)
            for rank in (_by_price, _longest)
        )
        offers = [first, *thrifty]
        return min(
            filter(None, offers),
            key=lambda offer: (len(offer.draft.ledger.leases[key[0]].plans[key[1]]), offer.cost),
            default=None,
        )

    def _chain(
        self,
        draft: Draft,
        key: Key,
        rank: Callable[[_Part], float],
        below: float,
        *,
        spare_relays: bool,
    ) -> Offer | None:
        lease = draft.ledger.leases[key[0]]
        trial, spent, last = draft, 0.0, None
        for _ in range(len(lease.plans[key[1]]) + 1, MOST_STRETCHES):
            hosts = [host for host in lease.candidates[key[1]] if host != last]
            parts = self._parts(trial, key, hosts, spare_relays=spare_relays)
            part = min(parts, key=rank, default=None)
            if part is None or (spent := spent + part.cost) >= below:
                break
            trial, last = draft.copy() if trial is draft else trial, part.host
            trial.place(*key, last, part.to_s)
            cost, host, _ = self._quoter.cheapest(trial, key, last, below - spent)
            if host is not None:
                trial.place(*key, host)
                return Offer(spent + cost, trial)
        return None

    def _parts(
        self, draft: Draft, key: Key, hosts: list[int], *, spare_relays: bool
    ) -> Iterator[_Part]:
        lease = draft.ledger.leases[key[0]]
        from_s = lease.open_from_s(key[1], draft.ledger.now_s)
        least_j = lease.request.power_w * (SHORTEST_STRETCH_S + MARGIN_S)
        for host in hosts:
            keep_j = self._valuation.relay_need_j[host] if spare_relays else 0
            if draft.spendable_j(host) - keep_j < least_j:
                continue
            keep_j = max(keep_j, _to_relay_the_rest_j(draft, key, host))
            to_s = reach_s(draft, *key, host, keep_j)
            if to_s is not None and to_s < lease.end_s:
                cost = self._quoter.cost(draft, key, host, to_s)
                if cost < math.inf:
                    yield _Part(cost + _TOLL, to_s - from_s, host, to_s)


def _to_relay_the_rest_j(draft: Draft, key: Key, host: int) -> float:
    """A host that has spent all it had would cut off those behind it, which are to take over."""
    network, lease = draft.network, draft.ledger.leases[key[0]]
    request, routes = lease.request, network.routes
    per_bit = [
        routes[other].joules_per_bit[routes[other].nodes.index(host)]
        for other in lease.candidates[key[1]]
        if other != host and host in routes[other].nodes
    ]
    if not per_bit or not network.on_battery[host]:
        return 0.0
    relay_w = max(per_bit) * request.rate_bps + network.idle_w.item(host)
    host_w = network.draws_w(request, host)[0] + network.idle_w.item(host)
    left_s = lease.end_s - lease.open_from_s(key[1], draft.ledger.now_s)
    waking_j = len(per_bit) * network.wake_j.item(host)
    # Each second as host takes the place of one as relay.
    usable_j = draft.spendable_j(host) - waking_j - relay_w * left_s
    hosting_s = min(usable_j / (host_w - relay_w), left_s) if host_w > relay_w else 0
    return float(waking_j + relay_w * (left_s - max(hosting_s, 0)))
