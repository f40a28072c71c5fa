"""A ledger by node ids, which outlives the routes and the site that it was taken on."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from controller.model.baseline import Learned
from controller.model.draft import Budget, Draft
from controller.model.lease import Closure, Lease
from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.model.request import Request
from controller.model.site import Season

_EXCUSED = Budget.ENERGY, Budget.MAINTENANCE, Budget.ASLEEP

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
    learned: Mapping[str, Learned] = field(default_factory=dict)
    asleep: Mapping[str, float] = field(default_factory=dict)  # never stored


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
    rest = ledger.closures, ledger.season, ledger.baseline.learned, ledger.asleep
    return Snapshot(ledger.now_s, energies_j(ledger), awake(ledger), holdings, *rest)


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
    empty.closures, empty.season, empty.asleep = saved.closures, saved.season, saved.asleep
    empty.learn(saved.learned)
    for name, joules in saved.energy_j.items():
        if (node := network.index.get(name)) is not None and network.on_battery[node]:
            empty.residual_j[node] = min(joules, network.battery_j[node])

    draft = Draft(empty)
    for each in saved.holdings:
        draft.open(each.request, each.end_s, each.start_s, each.run, each.name)
    tight = _tight_hosts(draft.ledger, saved)
    for each in running:
        for point, plan in enumerate(each.plans):
            _rebook(draft, each.name, point, plan[:1], tight)
    for each in saved.holdings:
        begun = int(each.start_s <= saved.now_s)
        for point, plan in enumerate(each.plans):
            if len(draft.ledger.leases[each.name].plans[point]) == begun:
                _rebook(draft, each.name, point, plan[begun:], tight)

    ledger = draft.ledger
    for node, name in enumerate(network.ids):
        if ledger.is_awake(node) and name not in saved.awake:
            ledger.residual_j[node] -= network.wake_j[node]
    return ledger


def _rebook(draft: Draft, name: str, point: int, plan: NamedPlan, tight: Set[int]) -> None:
    """Book a point's stretches for as long as they fit. Only on `tight` hosts is that in doubt."""
    candidates = draft.ledger.leases[name].candidates[point]
    for host_id, to_s in plan:
        if (host := draft.network.index.get(host_id)) is None or host not in candidates:
            return
        shortfalls = draft.shortfalls(name, point, host, to_s) if host in tight else ()
        if any(each.budget not in _EXCUSED for each in shortfalls):
            return
        draft.ledger.book(name, point, host, to_s)


def _tight_hosts(opened: Ledger, saved: Snapshot) -> set[int]:
    """The hosts that would lack memory, CPU or airtime at some time if all were booked as saved.

    This one sweep over time is far quicker than asking a draft about each stretch. It must cover
    every budget that a new site or new routes can shrink. The others held when they were saved.
    """
    network, steps = opened.network, []
    for each in saved.holdings:
        request = opened.leases[each.name].request
        needs = request.memory_kb, request.cpu_mips, request.rate_bps
        for plan in each.plans:
            from_s = each.start_s
            for host_id, to_s in plan:
                if (host := network.index.get(host_id)) is not None and network.reachable[host]:
                    steps += [(from_s, 1, host, needs), (to_s, -1, host, needs)]
                from_s = to_s
    free_kb, free_mips = network.memory_kb.tolist(), network.cpu_mips.tolist()
    load, is_overdrawn = np.zeros(network.size), np.zeros(network.size, dtype=bool)
    tight = set()
    for _, sign, host, (memory_kb, cpu_mips, rate_bps) in sorted(steps):
        free_kb[host] -= sign * memory_kb
        free_mips[host] -= sign * cpu_mips
        links, airtime_per_bps = network.airtime.by_host[host]
        load[links] += airtime_per_bps * (sign * rate_bps)
        if sign > 0:
            is_overdrawn |= load > 1
            if min(free_kb[host], free_mips[host]) < 0:
                tight.add(host)
    hosts = {host for _, _, host, _ in steps}
    return tight | {h for h in hosts if is_overdrawn[network.airtime.by_host[h].links].any()}
