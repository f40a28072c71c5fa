"""Keeping leases served when the network changes under them."""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import NamedTuple

from controller.model.draft import Budget, Draft
from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.model.request import Request
from controller.strategies.greedy import place_point


class Holding(NamedTuple):
    request: Request
    end_s: float
    hosts: Sequence[str | None]


@dataclass(frozen=True)
class Snapshot:
    """A ledger by node ids, which outlives the routes and the site that it was taken on."""

    now_s: float
    energy_j: Mapping[str, float]
    awake: Set[str]
    holdings: Sequence[Holding]  # oldest first


def snapshot(ledger: Ledger) -> Snapshot:
    network = ledger.network
    energies = zip(network.nodes, ledger.energies_j().tolist(), strict=True)
    return Snapshot(
        ledger.now_s,
        {node.id: joules for node, joules in energies if node.on_battery},
        {name for name, served in zip(network.ids, ledger.served, strict=True) if served},
        [
            Holding(lease.request, lease.end_s, ledger.host_ids(name))
            for name, lease in ledger.leases.items()
        ],
    )


def restore(network: Network, saved: Snapshot) -> Ledger:
    """The saved leases on `network`. Older ones keep their hosts first; the rest lose them.

    A lack of energy evicts nobody: that battery may still last for hours.
    """
    network = network.stretched(
        (network.index[host], holding.request.rate_bps)
        for holding in saved.holdings
        for host in holding.hosts
        if host in network.index
    )
    empty = Ledger(network, saved.now_s)
    for name, joules in saved.energy_j.items():
        if (node := network.index.get(name)) is not None and network.on_battery[node]:
            empty.residual_j[node] = min(joules, network.battery_j[node])

    draft = Draft(empty)
    for request, end_s, hosts in saved.holdings:
        draft.open(request, end_s)
        for point, host_id in enumerate(hosts):
            host = network.index.get(host_id or "")
            if host is not None and all(
                shortfall.budget is Budget.ENERGY
                for shortfall in draft.shortfalls(request.id, point, host)
            ):
                draft.ledger.book(request.id, point, host)

    ledger = draft.ledger
    for node, name in enumerate(network.ids):
        if ledger.is_awake(node) and name not in saved.awake:
            ledger.residual_j[node] -= network.wake_j[node]
    return ledger


def unhosted(ledger: Ledger) -> set[tuple[str, int]]:
    return {(name, point) for name, lease in ledger.leases.items() for point in lease.open_points()}


def refill(
    ledger: Ledger, still_awake: Set[str], avoided_by: Callable[[str], frozenset[int]]
) -> Ledger:
    """Find hosts for as many points that have none as the greedy can, oldest lease first.

    The nodes in `still_awake` lost their duties an instant ago, and need no waking.
    """
    draft = Draft(ledger)
    for name, lease in ledger.leases.items():
        for point in lease.open_points():
            draft.detour = avoided_by(name)
            place_point(draft, name, point)
    network = ledger.network
    for node in (network.index[name] for name in still_awake & network.index.keys()):
        if draft.ledger.is_awake(node) and not ledger.is_awake(node):
            draft.ledger.residual_j[node] += network.wake_j[node]
    return draft.ledger


def relieve(ledger: Ledger, lookahead_s: float) -> Ledger:
    """Move points off the routes of batteries that will not last, the hungriest point first.

    A point with nowhere to go stays, until the battery is within `lookahead_s` of its reserve.
    """
    for node in ledger.overpromised():
        served, reserve_j = ledger.served[node], ledger.network.reserve_j[node]
        draw_w = sum(served.values()) + ledger.network.idle_w[node]
        is_spent = ledger.energy_j(node) - reserve_j <= draw_w * lookahead_s
        for name, point in sorted(served, key=lambda key: -served[key]):
            if ledger.residual_j[node] >= reserve_j:
                break
            draft = Draft(ledger)
            draft.lift(name, point)
            behind = (
                host for host, route in enumerate(ledger.network.routes) if node in route.nodes
            )
            draft.detour = frozenset(behind)
            if place_point(draft, name, point) or is_spent:
                ledger = draft.ledger
    return ledger
