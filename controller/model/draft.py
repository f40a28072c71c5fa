"""A change to the ledger that has not happened yet, and the one judge of whether it fits.

On top of the running costs, a draft charges what the change itself costs: code transfer for a
point on a host where it was not, and waking for a node that was asleep. Both are reckoned
against the ledger that the draft started from, so a move that is undone costs nothing.
"""

import copy
from collections.abc import Iterator, Mapping
from enum import StrEnum
from typing import NamedTuple

from controller.model.ledger import Hosts, Lease, Ledger
from controller.model.request import Request

# Absorbs rounding in sums of floats, in each budget's own unit.
SLACK = 1e-7

Placement = Mapping[str, Hosts]


class Budget(StrEnum):
    COVERAGE = "coverage"
    POINTS_PER_NODE = "points_per_node"
    MEMORY = "memory_kb"
    CPU = "cpu_mips"
    ENERGY = "energy_j"
    AIRTIME = "airtime"


class Shortfall(NamedTuple):
    budget: Budget
    node: int  # for airtime, the sender of the link
    amount: float


class Draft:
    def __init__(self, base: Ledger) -> None:
        self.base = base
        self.network = base.network
        self.ledger = base.copy()
        self.detour: frozenset[int] = frozenset()  # hosts that no point may go or return to
        self._touched: dict[str, None] = {}

    def copy(self) -> "Draft":
        twin = copy.copy(self)
        twin.ledger, twin._touched = self.ledger.copy(), self._touched.copy()
        return twin

    def open(self, request: Request, end_s: float) -> None:
        """Add a lease whose points have no hosts yet."""
        request, hosts = self.network.site.booked(request), (None,) * len(request.points)
        self.ledger.leases[request.id] = Lease(
            request, end_s, hosts, self.network.covering(request)
        )

    def fits(self, name: str, point: int, host: int) -> bool:
        return next(self.shortfalls(name, point, host), None) is None

    def shortfalls(self, name: str, point: int, host: int) -> Iterator[Shortfall]:
        """Each budget that `host` lacks for a point that has no host; of airtime, the worst."""
        ledger, network = self.ledger, self.network
        lease = ledger.leases[name]
        request = lease.request
        is_barred = host in ledger.barred and host != self.home(name, point)
        if is_barred or host in self.detour or host not in lease.candidates[point]:
            yield Shortfall(Budget.COVERAGE, host, 1)
            return
        if lease.hosts.count(host) >= request.points_per_node:
            yield Shortfall(Budget.POINTS_PER_NODE, host, 1)
        if (missing := request.memory_kb - ledger.free_memory_kb.item(host)) > SLACK:
            yield Shortfall(Budget.MEMORY, host, missing)
        if (missing := request.cpu_mips - ledger.free_cpu_mips.item(host)) > SLACK:
            yield Shortfall(Budget.CPU, host, missing)
        for node, joules in self.costs_j(name, point, host):
            if (missing := joules - self.spendable_j(node)) > SLACK:
                yield Shortfall(Budget.ENERGY, node, missing)
        route = network.routes[host]
        if route.links.size:
            over = route.airtime_per_bps * request.rate_bps - ledger.free_airtime[route.links]
            if over[worst := over.argmax()] > SLACK:
                yield Shortfall(Budget.AIRTIME, int(route.links[worst]), float(over[worst]))

    def costs_j(self, name: str, point: int, host: int) -> Iterator[tuple[int, float]]:
        """What `place` would take from each battery on the host's route."""
        ledger, network = self.ledger, self.network
        request, end_s, _, _ = ledger.leases[name]
        left_s = end_s - ledger.now_s
        bits = request.rate_bps * left_s
        for node, joules_per_bit, wake_j, idle_w in network.routes[host].batteries:
            joules = joules_per_bit * bits
            if node == host:
                joules += request.power_w * left_s
                if self.home(name, point) != host:
                    joules += network.code_transfer_j.item(node)
            if not (ledger.served[node] or self.base.served[node]):
                joules += wake_j
            if idle_w:
                joules += idle_w * max(
                    end_s - max(ledger.awake_until_s.item(node), ledger.now_s), 0
                )
            yield node, joules

    def spendable_j(self, node: int) -> float:
        """What a battery has above its reserve.

        A reading can show that a battery is already promised beyond its reserve. That must not
        block changes which leave it no worse off.
        """
        reserve_j, before_j = self.network.reserve_j.item(node), self.base.residual_j.item(node)
        floor_j = reserve_j if reserve_j < before_j else before_j
        spendable_j: float = self.ledger.residual_j.item(node) - floor_j
        return spendable_j

    def home(self, name: str, point: int) -> int | None:
        """Where the point ran before this draft."""
        before = self.base.leases.get(name)
        return before.hosts[point] if before else None

    def place(self, name: str, point: int, host: int) -> None:
        self._charge_switching(name, point, host, 1)
        self.ledger.book(name, point, host)
        self._touched[name] = None

    def lift(self, name: str, point: int) -> None:
        host = self.ledger.leases[name].hosts[point]
        if host is not None:
            self.ledger.release(name, point)
            self._charge_switching(name, point, host, -1)
            self._touched[name] = None

    def apply(self, placement: Placement) -> Shortfall | None:
        """Make the changes; a draft that returns a shortfall is half made and must be dropped."""
        changes = [
            (name, point, host)
            for name, hosts in placement.items()
            for point, host in enumerate(hosts)
            if host != self.ledger.leases[name].hosts[point]
        ]
        for name, point, _ in changes:
            self.lift(name, point)
        for name, point, host in changes:
            if host is not None:
                if shortfall := next(self.shortfalls(name, point, host), None):
                    return shortfall
                self.place(name, point, host)
        return None

    def placement(self) -> Placement:
        """The hosts of every lease that this draft has touched."""
        return {name: self.ledger.leases[name].hosts for name in self._touched}

    def _charge_switching(self, name: str, point: int, host: int, sign: int) -> None:
        ledger, network = self.ledger, self.network
        if self.home(name, point) != host:
            ledger.residual_j[host] -= sign * network.code_transfer_j[host]
        for node, _, wake_j, _ in network.routes[host].batteries:
            if not (ledger.served[node] or self.base.served[node]):
                ledger.residual_j[node] -= sign * wake_j
