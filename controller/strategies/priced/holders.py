"""The points that hold a budget which another point lacks, and what their moves would free."""

from collections.abc import Callable, Iterator, Mapping

from controller.model import profile
from controller.model.draft import Budget, Draft, Shortfall
from controller.model.lease import Stay
from controller.model.ledger import Key
from controller.strategies.priced.footprints import Footprints

MOVABLE = frozenset(Budget) - {Budget.COVERAGE, Budget.MAINTENANCE}
_MOST_HOLDERS = 12

Reliefs = dict[int, float]  # by the host that a point would go to


def holders(
    draft: Draft, routes: Footprints, key: Key, lack: Shortfall, least: float
) -> Iterator[tuple[Stay, Reliefs]]:
    """Those that may move, hold the most, and can free `least` or more."""
    if lack.budget is Budget.ENERGY:
        held, share_on = _of_energy(draft, routes, lack.node)
    else:
        held, share_on = _at_the_peak(draft, routes, key, lack)
    leases = draft.ledger.leases
    for amount, stay in sorted(held, reverse=True)[:_MOST_HOLDERS]:
        if amount < least:
            break
        lease, most_kept = leases[stay.name], 1 - least / amount
        if lease.may_move(stay.point):
            shares = share_on(stay)
            at_home = shares[stay.host]
            reliefs = {
                host: amount * (1 - kept)
                for host in lease.candidates[stay.point]
                if (kept := shares.get(host, 0) / at_home) <= most_kept
            }
            if reliefs:
                yield stay, reliefs


# What each stay holds; and for a stay, what it would hold on each host, in any one unit.
_Held = tuple[list[tuple[float, Stay]], Callable[[Stay], Mapping[int, float]]]


def _of_energy(draft: Draft, routes: Footprints, node: int) -> _Held:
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


def _at_the_peak(draft: Draft, routes: Footprints, key: Key, lack: Shortfall) -> _Held:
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
