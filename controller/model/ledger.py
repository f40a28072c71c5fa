"""Which points run where, and what is left of each budget.

Memory, CPU and airtime are held while a point runs and come back when it stops. Energy is
spent for good, so a point's whole cost is taken when it is booked. `residual_j` is therefore
what a battery will hold once every lease it serves has ended (the paper's E-hat), and passing
time leaves it alone. Only a sleeping node's standing draw is taken as time goes by, since no
lease answers for it.

The ledger records; a `Draft` of it judges whether a change fits.
"""

from typing import NamedTuple, Self

import numpy as np

from controller.model.arrays import Floats
from controller.model.network import Network
from controller.model.request import Request, Shunned

Hosts = tuple[int | None, ...]  # one per point; None while a point has no host


class Lease(NamedTuple):
    request: Request
    end_s: float
    hosts: Hosts
    candidates: tuple[list[int], ...]  # for each point, the nodes that may host it

    def open_points(self) -> list[int]:
        return [point for point, host in enumerate(self.hosts) if host is None]

    def moved(self, point: int, host: int | None) -> "Lease":
        hosts = (*self.hosts[:point], host, *self.hosts[point + 1 :])
        return Lease(self.request, self.end_s, hosts, self.candidates)


class Ledger:
    def __init__(self, network: Network, now_s: float = 0.0) -> None:
        self.network = network
        self.now_s = now_s
        self.leases: dict[str, Lease] = {}
        self.barred: frozenset[int] = frozenset()  # hosts that keep their points but get no more
        self.free_memory_kb = network.memory_kb.copy()
        self.free_cpu_mips = network.cpu_mips.copy()
        self.free_airtime = np.ones(network.size)
        self.residual_j = network.battery_j.copy()
        self.awake_until_s = np.full(network.size, now_s)
        # For each node, the (lease, point) pairs that it hosts, and the watts that it draws for
        # each that it hosts or relays. An entry is replaced, never edited: copies share them.
        self.hosted: list[tuple[tuple[str, int], ...]] = [()] * network.size
        self.served: list[dict[tuple[str, int], float]] = [{}] * network.size

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.network, twin.now_s, twin.leases = self.network, self.now_s, self.leases.copy()
        twin.barred = self.barred
        twin.free_memory_kb = self.free_memory_kb.copy()
        twin.free_cpu_mips = self.free_cpu_mips.copy()
        twin.free_airtime = self.free_airtime.copy()
        twin.residual_j = self.residual_j.copy()
        twin.awake_until_s = self.awake_until_s.copy()
        twin.hosted, twin.served = self.hosted.copy(), self.served.copy()
        return twin

    def is_awake(self, node: int) -> bool:
        return bool(self.served[node])

    def energy_j(self, node: int) -> float:
        """What the battery holds now."""
        promised_j = sum(
            watts * (self.leases[name].end_s - self.now_s)
            for (name, _), watts in self.served[node].items()
        )
        idling_j = self.network.idle_w[node] * max(self.awake_until_s[node] - self.now_s, 0)
        return max(float(self.residual_j[node] + promised_j + idling_j), 0.0)

    def energies_j(self) -> Floats:
        energy_j = np.maximum(self.residual_j, 0)
        for node in np.flatnonzero(self.awake_until_s > self.now_s).tolist():
            energy_j[node] = self.energy_j(node)
        return energy_j

    def host_ids(self, name: str) -> tuple[str | None, ...]:
        ids = self.network.ids
        return tuple(None if host is None else ids[host] for host in self.leases[name].hosts)

    def correct(self, node: int, change_j: float) -> None:
        """A battery holds this much more than we thought. It cannot hold more than it can."""
        room_j = self.network.battery_j[node] - self.energy_j(node)
        self.residual_j[node] += min(change_j, room_j)

    def overpromised(self) -> list[int]:
        """The batteries that will reach their reserve before the leases that they serve end."""
        is_short = self.residual_j < self.network.reserve_j - 1e-6
        return [node for node in is_short.nonzero()[0].tolist() if self.served[node]]

    def book(self, name: str, point: int, host: int) -> None:
        """Take the running costs of a point that has no host, from now to its lease's end."""
        lease, key = self.leases[name], (name, point)
        self.leases[name] = lease.moved(point, host)
        self.hosted[host] += (key,)
        self._hold(lease.request, host, 1)
        left_s = lease.end_s - self.now_s
        draws_w = self.network.draws_w(lease.request, host)
        for node, watts in zip(self.network.routes[host].nodes, draws_w, strict=True):
            self.served[node] = {**self.served[node], key: watts}
            self.residual_j[node] -= watts * left_s
            if lease.end_s > self.awake_until_s[node]:
                self._keep_awake(node, lease.end_s)

    def release(self, name: str, point: int) -> None:
        """Take a point off its host and give back what it has not used."""
        lease, key = self.leases[name], (name, point)
        host = lease.hosts[point]
        if host is None:
            return
        self.leases[name] = lease.moved(point, None)
        self.hosted[host] = tuple(other for other in self.hosted[host] if other != key)
        self._hold(lease.request, host, -1)
        left_s = lease.end_s - self.now_s
        for node in self.network.routes[host].nodes:
            others = self.served[node] = self.served[node].copy()
            self.residual_j[node] += others.pop(key) * left_s
            if lease.end_s >= self.awake_until_s[node]:
                ends_s = [self.leases[other].end_s for other, _ in others]
                self._keep_awake(node, max(ends_s, default=self.now_s))
            if not others and self.residual_j[node] < 0 and left_s <= 0:  # it ran out on the way
                self.residual_j[node] = 0

    def shun(self, name: str, shunned: Shunned) -> None:
        lease = self.leases[name]
        request = lease.request.shunning(shunned)
        self.leases[name] = lease._replace(
            request=request, candidates=self.network.covering(request)
        )

    def close(self, name: str) -> None:
        for point in range(len(self.leases[name].hosts)):
            self.release(name, point)
        del self.leases[name]

    def advance(self, to_s: float) -> list[str]:
        """Let time pass; returns the leases that ended. One that ends at `to_s` is among them."""
        ended = [name for name, lease in self.leases.items() if lease.end_s <= to_s]
        ended.sort(key=lambda name: self.leases[name].end_s)
        for name in ended:
            self._pass_time(self.leases[name].end_s)
            self.close(name)
        self._pass_time(to_s)
        return ended

    def _pass_time(self, to_s: float) -> None:
        if to_s <= self.now_s:
            return
        if self.network.draws_asleep:
            asleep_s = np.maximum(to_s - np.maximum(self.awake_until_s, self.now_s), 0)
            self.residual_j -= self.network.sleep_w * asleep_s
            np.maximum(self.residual_j, 0, out=self.residual_j, where=asleep_s > 0)
        self.now_s = to_s

    def _hold(self, request: Request, host: int, count: int) -> None:
        route = self.network.routes[host]
        self.free_memory_kb[host] -= count * request.memory_kb
        self.free_cpu_mips[host] -= count * request.cpu_mips
        self.free_airtime[route.links] -= route.airtime_per_bps * (count * request.rate_bps)

    def _keep_awake(self, node: int, until_s: float) -> None:
        if idle_w := self.network.idle_w[node]:
            self.residual_j[node] -= idle_w * (until_s - max(self.awake_until_s[node], self.now_s))
        self.awake_until_s[node] = until_s
