"""A ledger by node ids, which outlives the routes and the site that it was taken on."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from typing import NamedTuple

from controller.model.draft import Budget, Draft
from controller.model.lease import Closure, Lease
from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.model.request import Request
from controller.model.season import Season

_EXCUSED = Budget.ENERGY, Budget.MAINTENANCE

NamedPlan = Sequence[tuple[str, float]]  # each host's id, and until when it serves


class Holding(NamedTuple):
    name: str
    request: Request
    run: int
    start_s: float
    end_s: float
    plans: Sequence[NamedPlan]


@dataclass(frozen=True)
class Snapshot:
    now_s: float
    energy_j: Mapping[str, float]
    awake: Set[str]
    holdings: Sequence[Holding]  # oldest first
    closures: tuple[Closure, ...] = ()
    season: Season = Season()  # noqa: RUF009 (immutable)


def holding(network: Network, name: str, lease: Lease) -> Holding:
    plans = [[(network.ids[host], to_s) for host, to_s in plan] for plan in lease.plans]
    return Holding(name, lease.request, lease.run, lease.start_s, lease.end_s, plans)


def energies_j(ledger: Ledger) -> dict[str, float]:
    energies = zip(ledger.network.nodes, ledger.energies_j().tolist(), strict=True)
    return {node.id: joules for node, joules in energies if node.on_battery}


def awake(ledger: Ledger) -> set[str]:
    return {name for name, served in zip(ledger.network.ids, ledger.served, strict=True) if served}


def snapshot(ledger: Ledger) -> Snapshot:
    holdings = [holding(ledger.network, name, lease) for name, lease in ledger.leases.items()]
    return Snapshot(
        ledger.now_s, energies_j(ledger), awake(ledger), holdings, ledger.closures, ledger.season
    )


def restore(network: Network, saved: Snapshot) -> Ledger:
    """The saved leases on `network`. What runs keeps its hosts first, then what is older.

    A lack of energy evicts nobody: that battery may still last for hours. Nor does maintenance
    that lies ahead.
    """
    running = [each for each in saved.holdings if each.start_s <= saved.now_s]
    network = network.stretched(
        (network.index[plan[0][0]], each.request.rate_bps)
        for each in running
        for plan in each.plans
        if plan and plan[0][0] in network.index
    )
    empty = Ledger(network, saved.now_s)
    empty.closures, empty.season = saved.closures, saved.season
    for name, joules in saved.energy_j.items():
        if (node := network.index.get(name)) is not None and network.on_battery[node]:
            empty.residual_j[node] = min(joules, network.battery_j[node])

    draft = Draft(empty)
    for each in saved.holdings:
        draft.open(each.request, each.end_s, each.start_s, each.run, each.name)
    for each in running:
        for point, plan in enumerate(each.plans):
            _rebook(draft, each.name, point, plan[:1])
    for each in saved.holdings:
        begun = int(each.start_s <= saved.now_s)
        for point, plan in enumerate(each.plans):
            if len(draft.ledger.leases[each.name].plans[point]) == begun:
                _rebook(draft, each.name, point, plan[begun:])

    ledger = draft.ledger
    for node, name in enumerate(network.ids):
        if ledger.is_awake(node) and name not in saved.awake:
            ledger.residual_j[node] -= network.wake_j[node]
    return ledger


def _rebook(draft: Draft, name: str, point: int, plan: NamedPlan) -> None:
    """As far as it goes."""
    for host_id, to_s in plan:
        if (host := draft.network.index.get(host_id)) is None:
            return
        if any(each.budget not in _EXCUSED for each in draft.shortfalls(name, point, host, to_s)):
            return
        draft.ledger.book(name, point, host, to_s)
