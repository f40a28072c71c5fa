"""Which points run where and when, and what is left of each budget.

Memory, CPU and airtime are held while a stretch runs and come back when it stops. Energy is
spent for good, so a stretch's whole cost is taken when it is booked. `residual_j` is therefore
what a battery will hold once everything booked on it has ended (the paper's E-hat), and passing
time leaves it alone. Only the draw of a node that sleeps with nothing booked is taken as time
goes by, since no lease answers for it.

A stretch that lies ahead pays for its code, and for waking each battery on its route. It gets
the waking back if the node turns out to be awake, so that no cancellation can leave it short.

The ledger records; a `Draft` of it judges whether a change fits.
"""

import heapq
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, Self

import numpy as np

from controller.model import profile
from controller.model.arrays import Floats
from controller.model.baseline import Learned
from controller.model.inventory import Inventory
from controller.model.lease import Closure, Lease, Stay, Stretch, later_run, unplaced
from controller.model.network import Network
from controller.model.request import Request, Shunned
from controller.model.site import Season

Key = tuple[str, int]  # a lease and one of its points


class Expected(NamedTuple):
    """What a stay that lies ahead will take from one battery on its route."""

    stay: Stay
    watts: float
    switching_j: float


class Turn(NamedTuple):
    """What happened at one instant, as it was booked. Leases go by their names."""

    ended: list[str]
    started: list[str]
    handed_over: list[tuple[str, int, int, int | None]]  # lease, point, source and target
    woken: list[int]  # battery nodes only


class Ledger:
    def __init__(self, network: Network, now_s: float = 0.0) -> None:
        self.network = network
        self.now_s = now_s
        self.leases: dict[str, Lease] = {}
        self.barred: frozenset[int] = frozenset()  # hosts that keep their points but get no more
        self.inventory = Inventory()  # likewise, for the requests that a host lacks something for
        self.asleep: Mapping[str, float] = {}  # by id: from when a node that is down can serve
        self.closures: tuple[Closure, ...] = ()
        self.season = Season()
        self.baseline = network.baseline
        self.residual_j = network.battery_j.copy()
        self.booked_until_s = np.full(network.size, float(now_s))
        # What is free now. With nothing ahead, no less is free later.
        self.free_memory_kb = network.memory_kb.copy()
        self.free_cpu_mips = network.cpu_mips.copy()
        self.free_airtime = np.ones(network.size)
        self.ahead = 0  # stays that have not begun
        # By node. An entry is replaced, never edited: copies share them.
        self.stays: list[tuple[Stay, ...]] = [()] * network.size  # on it, now and ahead
        self.hosted: list[tuple[Key, ...]] = [()] * network.size  # now
        self.served: list[dict[Key, float]] = [{}] * network.size  # watts, as host or relay, now
        self.expected: list[tuple[Expected, ...]] = [()] * network.size
        self.quiet_until_s = math.inf  # nothing starts or ends before this

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin.leases, twin.residual_j = self.leases.copy(), self.residual_j.copy()
        twin.booked_until_s = self.booked_until_s.copy()
        twin.free_memory_kb = self.free_memory_kb.copy()
        twin.free_cpu_mips = self.free_cpu_mips.copy()
        twin.free_airtime = self.free_airtime.copy()
        twin.stays, twin.hosted = self.stays.copy(), self.hosted.copy()
        twin.served, twin.expected = self.served.copy(), self.expected.copy()
        return twin

    def is_awake(self, node: int) -> bool:
        return bool(self.served[node])

    def ready_s(self, host: int) -> float:
        """From when the host and its relays can all serve. That may be past."""
        ids = self.network.ids
        return max(self.asleep.get(ids[node], 0) for node in self.network.routes[host].nodes)

    def runs_of(self, request_id: str) -> list[str]:
        """The names of its present or next run, and of all later ones."""
        if (first := self.leases.get(request_id)) is None:
            return []
        later = (later_run(request_id, run) for run in range(first.run + 1, first.request.times))
        return [request_id, *(name for name in later if name in self.leases)]

    def host_ids(self, name: str) -> tuple[str | None, ...]:
        ids = self.network.ids
        return tuple(None if host is None else ids[host] for host in self.leases[name].hosts)

    def first_host_ids(self, name: str) -> list[str | None]:
        """Where each point runs, or will start."""
        ids = self.network.ids
        return [ids[plan[0].host] if plan else None for plan in self.leases[name].plans]

    def room(self, host: int, from_s: float, to_s: float) -> profile.Headroom:
        if from_s > self.now_s or (self.ahead and to_s > self.quiet_until_s):
            return profile.headroom(self.network, self.stays, host, from_s, to_s)
        airtime = self.free_airtime[self.network.airtime.by_host[host].links]
        return profile.Headroom(
            self.free_memory_kb.item(host), self.free_cpu_mips.item(host), airtime
        )

    def dependants(self, node: int) -> list[Key]:
        """The points that a battery serves as host or relay: now, and then ahead."""
        ahead = ((each.stay.name, each.stay.point) for each in self.expected[node])
        return [*self.served[node], *ahead]

    def draws(self, node: int) -> Iterator[tuple[float, float, float]]:
        """From when, until when and how many watts, for each stay that a battery serves."""
        for (name, point), watts in self.served[node].items():
            yield self.now_s, self.leases[name].plans[point][0].to_s, watts
        for stay, watts, _ in self.expected[node]:
            yield stay.from_s, stay.to_s, watts

    def baseline_j(self, node: int) -> float:
        """A node's idle and sleep energy until all that is booked on it has ended."""
        idle_w, sleep_w = self.baseline.of(node)
        if not (idle_w or sleep_w):
            return 0.0
        spans = [(from_s, to_s) for from_s, to_s, _ in self.draws(node)]
        awake_s = profile.covered_s(spans, self.now_s, math.inf)
        booked_s = max(self.booked_until_s.item(node) - self.now_s, 0)
        return float(idle_w * awake_s + sleep_w * (booked_s - awake_s))

    def added_baseline_j(self, node: int, from_s: float, to_s: float) -> float:
        """By how much that grows if the node is also awake for this span."""
        woken_s = self.asleep_s(node, from_s, to_s)
        longer_s = max(to_s - max(self.booked_until_s.item(node), self.now_s), 0)
        idle_w, sleep_w = self.baseline.of(node)
        return float(idle_w * woken_s + sleep_w * (longer_s - woken_s))

    def asleep_s(self, node: int, from_s: float, to_s: float) -> float:
        """For how much of this span, which is not past, nothing keeps a battery node awake."""
        if not self.expected[node]:  # then it is awake from now until its last stay ends
            until_s: float = self.booked_until_s.item(node)
            return 0.0 if to_s <= until_s else to_s - (until_s if until_s > from_s else from_s)
        spans = [(self.now_s, self.leases[n].plans[p][0].to_s) for n, p in self.served[node]]
        spans += [
            (stay.from_s, stay.to_s)
            for stay, _, _ in self.expected[node]
            if stay.from_s < to_s and stay.to_s > from_s
        ]
        return to_s - from_s - profile.covered_s(spans, from_s, to_s)

    def energy_j(self, node: int) -> float:
        """What the battery holds now."""
        promised_j = sum([watts * (to_s - from_s) for from_s, to_s, watts in self.draws(node)])
        promised_j += sum([each.switching_j for each in self.expected[node]])
        return max(float(self.residual_j.item(node) + promised_j + self.baseline_j(node)), 0.0)

    def energies_j(self) -> Floats:
        energy_j = np.maximum(self.residual_j, 0)
        for node in np.flatnonzero(self.booked_until_s > self.now_s).tolist():
            energy_j[node] = self.energy_j(node)
        return energy_j

    def correct(self, node: int, change_j: float) -> None:
        """A battery holds this much more than we thought. It cannot hold more than it can."""
        room_j = self.network.battery_j[node] - self.energy_j(node)
        self.residual_j[node] += min(change_j, room_j)

    def learn(self, news: Mapping[str, Learned]) -> None:
        """Give nodes another draw from now on. Their batteries hold what they held."""
        nodes = [self.network.index[name] for name in news if name in self.network.index]
        self.residual_j[nodes] += [self.baseline_j(node) for node in nodes]
        self.baseline = self.baseline.learning(news)
        self.residual_j[nodes] -= [self.baseline_j(node) for node in nodes]

    def overpromised(self) -> list[int]:
        """The batteries that will reach their reserve before what is booked on them ends."""
        if not self.leases:
            return []
        short = (self.residual_j < self.network.short_below_j).nonzero()[0].tolist()
        return [node for node in short if self.served[node] or self.expected[node]]

    def open(self, name: str, request: Request, start_s: float, end_s: float, run: int = 0) -> None:
        """Add a lease whose points have no hosts yet."""
        self.leases[name] = unplaced(request, start_s, end_s, self.network.covering(request), run)
        self._expect_change(start_s if start_s > self.now_s else end_s)

    def book(self, name: str, point: int, host: int, to_s: float | None = None) -> None:
        """Take the costs of an open point's next stretch, by default to its lease's end."""
        lease = self.leases[name]
        from_s = lease.open_from_s(point, self.now_s)
        stretch = Stretch(host, lease.end_s if to_s is None else to_s)
        self._add(name, point, from_s, stretch, runs=from_s <= self.now_s)

    def release(self, name: str, point: int, keep: int = 0) -> None:
        """Take a point's stretches back, but for the first `keep`, with what they have not used."""
        while len(self.leases[name].plans[point]) > keep:
            self._drop_last(name, point)

    def shun(self, name: str, shunned: Shunned) -> None:
        lease = self.leases[name]
        request = lease.request.shunning(shunned)
        self.leases[name] = lease._replace(
            request=request, candidates=self.network.covering(request)
        )

    def rebook(self, name: str, request: Request) -> None:
        """Book a lease's stretches as they are, but for other needs, whether or not those fit."""
        plans = self.leases[name].plans
        for point in range(len(plans)):
            self.release(name, point)
        self.leases[name] = self.leases[name]._replace(request=request)
        for point, plan in enumerate(plans):
            for host, to_s in plan:
                self.book(name, point, host, to_s)

    def close(self, name: str) -> None:
        for point in range(len(self.leases[name].hosts)):
            self.release(name, point)
        del self.leases[name]

    def close_all(self, names: Iterable[str]) -> None:
        for name in names:
            self.close(name)

    def next_change_s(self) -> float:
        changes_s = (lease.next_change_s(self.now_s) for lease in self.leases.values())
        self.quiet_until_s = min(changes_s, default=math.inf)
        return self.quiet_until_s

    def changes_by(self, to_s: float) -> bool:
        return self.quiet_until_s <= to_s and self.next_change_s() <= to_s

    def advance(self, to_s: float) -> list[str]:
        """Let time pass; returns the leases that ended. One that ends at `to_s` is among them."""
        ended = [name for turn in self.turns(to_s) for name in turn.ended]
        self._pass_time(to_s)
        return ended

    def turns(self, to_s: float) -> Iterator[Turn]:
        """Go through each instant up to `to_s` at which something happens. Book nothing between."""
        if self.changes_by(to_s):
            ages = {name: age for age, name in enumerate(self.leases)}
            agenda = self._agenda(ages, to_s, ages)
            heapq.heapify(agenda)
            while agenda:
                at_s, due = agenda[0][0], []
                while agenda and agenda[0][0] == at_s:
                    due.append(heapq.heappop(agenda)[2])
                if due := [name for name in due if name in self.leases]:
                    yield self._turn(at_s, due)
                for entry in self._agenda(due, to_s, ages):
                    heapq.heappush(agenda, entry)
            self.next_change_s()

    def _agenda(
        self, names: Iterable[str], to_s: float, ages: Mapping[str, int]
    ) -> list[tuple[float, int, str]]:
        """When each of these leases changes next, if that is by `to_s`."""
        held = (name for name in names if name in self.leases)
        changes = ((self.leases[name].next_change_s(self.now_s), name) for name in held)
        return [(at_s, ages[name], name) for at_s, name in changes if at_s <= to_s]

    def _turn(self, at_s: float, due: list[str]) -> Turn:
        """Go on to an instant at which these leases start, end or change host."""
        before_s = self.now_s
        self._pass_time(at_s)
        turn = Turn([name for name in due if self.leases[name].end_s <= at_s], [], [], [])
        for name in turn.ended:
            self._end(name)
        was_served = self.served.copy()
        for name in (name for name in due if name in self.leases):
            if before_s < (lease := self.leases[name]).start_s <= at_s:
                turn.started.append(name)
            for point, plan in enumerate(lease.plans if lease.start_s <= at_s else ()):
                if plan and (lease.hosts[point] is None or plan[0].to_s <= at_s):
                    self._step(name, point, was_served, turn)
        return turn

    def _end(self, name: str) -> None:
        """The next run, if there is one, takes over its name and its place in the order of age."""
        following = later_run(name, self.leases[name].run + 1)
        if (lease := self.leases.get(following)) is None:
            self.close(name)
            return
        for point in range(len(lease.plans)):
            self.release(name, point)
        self.close(following)
        self.leases[name] = lease._replace(plans=((),) * len(lease.plans))
        for point, plan in enumerate(lease.plans):
            self._add_ahead(name, point, lease.start_s, plan)

    def _step(self, name: str, point: int, was_served: list[dict[Key, float]], turn: Turn) -> None:
        """Begin a point's next stretch."""
        lease, network = self.leases[name], self.network
        source = lease.hosts[point]
        rest = lease.plans[point][source is not None :]
        self.release(name, point)
        if source is not None:
            turn.handed_over.append((name, point, source, rest[0].host if rest else None))
        if not rest:
            return
        host = rest[0].host
        self.residual_j[host] -= network.code_transfer_j[host]
        for node, _, wake_j in network.routes[host].batteries:
            if not (was_served[node] or self.served[node]):
                self.residual_j[node] -= wake_j
                turn.woken.append(node)
        self._add(name, point, self.now_s, rest[0], runs=True)
        self._add_ahead(name, point, rest[0].to_s, rest[1:])

    def _add_ahead(self, name: str, point: int, from_s: float, plan: tuple[Stretch, ...]) -> None:
        for stretch in plan:
            self._add(name, point, from_s, stretch, runs=False)
            from_s = stretch.to_s

    def _add(self, name: str, point: int, from_s: float, stretch: Stretch, *, runs: bool) -> None:
        lease, network, (host, to_s) = self.leases[name], self.network, stretch
        request, route, key = lease.request, network.routes[host], (name, point)
        stay = Stay(
            from_s, to_s, request.rate_bps, request.memory_kb, request.cpu_mips, name, point, host
        )
        self._charge_baseline(stay, 1)
        plan = (*lease.plans[point], stretch)
        self.leases[name] = lease.with_plan(point, plan, host if runs else lease.hosts[point])
        self.stays[host] += (stay,)
        if runs:
            self.hosted[host] += (key,)
            self._hold(stay, 1)
        else:
            self.ahead += 1
        for node, watts in zip(route.nodes, network.draws_w(request, host), strict=True):
            joules = watts * (to_s - from_s)
            if runs:
                self.served[node] = {**self.served[node], key: watts}
            elif network.on_battery[node]:
                switching_j = network.wake_j.item(node)
                switching_j += network.code_transfer_j.item(node) if node == host else 0
                self.expected[node] += (Expected(stay, watts, switching_j),)
                joules += switching_j
            self.residual_j[node] -= joules
            if to_s > self.booked_until_s.item(node):
                self.booked_until_s[node] = to_s
        self._expect_change(to_s)

    def _drop_last(self, name: str, point: int) -> None:
        lease, key = self.leases[name], (name, point)
        *plan, (host, to_s) = lease.plans[point]
        runs = not plan and lease.hosts[point] is not None
        stay = next(s for s in self.stays[host] if s.to_s == to_s and (s.name, s.point) == key)
        self.leases[name] = lease.with_plan(point, (*plan,), None if runs else lease.hosts[point])
        self.stays[host] = tuple([other for other in self.stays[host] if other is not stay])
        if runs:
            self.hosted[host] = tuple([other for other in self.hosted[host] if other != key])
            self._hold(stay, -1)
        else:
            self.ahead -= 1
        for node in self.network.routes[host].nodes:
            if runs:
                others = self.served[node] = self.served[node].copy()
                self.residual_j[node] += others.pop(key) * (to_s - self.now_s)
            elif expected := self.expected[node]:
                own = next(each for each in expected if each.stay is stay)
                self.expected[node] = tuple([each for each in expected if each is not own])
                self.residual_j[node] += own.watts * (to_s - stay.from_s) + own.switching_j
            if to_s >= self.booked_until_s.item(node):
                ends_s = [end_s for _, end_s, _ in self.draws(node)]
                self.booked_until_s[node] = max(ends_s, default=self.now_s)
                if not ends_s and to_s <= self.now_s and self.residual_j[node] < 0:
                    self.residual_j[node] = 0  # it ran out on the way
        self._charge_baseline(stay, -1)

    def _expect_change(self, at_s: float) -> None:
        if at_s < self.quiet_until_s:
            self.quiet_until_s = at_s

    def _pass_time(self, to_s: float) -> None:
        if to_s <= self.now_s:
            return
        if self.baseline.is_drawn:
            asleep_s = np.maximum(to_s - np.maximum(self.booked_until_s, self.now_s), 0)
            self.residual_j -= self.baseline.sleep_w * asleep_s
            np.maximum(self.residual_j, 0, out=self.residual_j, where=asleep_s > 0)
        self.now_s = to_s

    def _hold(self, stay: Stay, count: int) -> None:
        links, airtime_per_bps = self.network.airtime.by_host[stay.host]
        self.free_memory_kb[stay.host] -= count * stay.memory_kb
        self.free_cpu_mips[stay.host] -= count * stay.cpu_mips
        self.free_airtime[links] -= airtime_per_bps * (count * stay.rate_bps)

    def _charge_baseline(self, stay: Stay, sign: int) -> None:
        """Charge or refund a stay's idle energy. The ledger must not hold the stay meanwhile."""
        if self.baseline.is_drawn:
            from_s = max(stay.from_s, self.now_s)
            for node, _, _ in self.network.routes[stay.host].batteries:
                self.residual_j[node] -= sign * self.added_baseline_j(node, from_s, stay.to_s)
