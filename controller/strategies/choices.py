"""One online decision as sparse tables: each way to host each point, and what it would use.

A choice is a point on one candidate host. Choices are numbered point by point. `narrow` prunes
those that cannot be part of a placement with a given score.
"""

import math
from itertools import chain
from typing import NamedTuple

import numpy as np

from controller.model.arrays import Floats, Indices, Mask
from controller.model.draft import SLACK, Draft, Placement, hostings
from controller.model.lease import Lease
from controller.model.ledger import Ledger


class Objective(NamedTuple):
    """Weights on the lowest and on the mean residual energy of the batteries."""

    lowest: float
    mean: float


class Uses(NamedTuple):
    """A sparse matrix: `choice[i]` takes `amount[i]` from `row[i]`."""

    choice: Indices
    row: Indices
    amount: Floats

    def where(self, wanted: Mask | Indices) -> "Uses":
        return Uses(self.choice[wanted], self.row[wanted], self.amount[wanted])


def _may_move(lease: Lease) -> bool:
    running = [point for point, host in enumerate(lease.hosts) if host is not None]
    return all(map(lease.may_move, running))


class Choices:
    """Lifts every running point off the draft, and tabulates the ways to put them all back.

    With `alone`, only the lease `name` is placed. A lease that starts later needs that.
    """

    def __init__(self, draft: Draft, name: str, objective: Objective, alone: bool = False) -> None:
        self._leases = leases = draft.ledger.leases
        self._from_s = from_s = max(leases[name].start_s, draft.ledger.now_s)
        self.points = [
            (other, point)
            for other, lease in leases.items()
            if other == name or (not alone and _may_move(lease))
            for point, host in enumerate(lease.hosts)
            if host is not None or other == name
        ]
        homes = [draft.home(*key) for key in self.points]
        for key in self.points:
            draft.lift(*key)
        barred = draft.ledger.barred
        hosts = [
            [host for host in leases[other].candidates[point] if host == home or host not in barred]
            for (other, point), home in zip(self.points, homes, strict=True)
        ]
        for number, (other, point) in enumerate(self.points):
            if draft.ledger.inventory.concerns(leases[other].request):
                hosts[number] = [n for n in hosts[number] if not draft.lack(other, point, n)]
        has_bans = draft.ledger.closures or draft.ledger.asleep
        if has_bans or any(lease.request.exclusive for lease in leases.values()):
            hosts = [
                [n for n in each if not any(draft.bans(other, n, from_s, leases[other].end_s))]
                for (other, _), each in zip(self.points, hosts, strict=True)
            ]
        self.point = np.repeat(np.arange(len(hosts)), [len(each) for each in hosts])
        self.host = np.fromiter(chain.from_iterable(hosts), np.intp)
        self.stays = self.host == np.array([-1 if h is None else h for h in homes])[self.point]
        self.left_s = np.array([leases[other].end_s for other, _ in self.points]) - from_s

        self._read_batteries(draft, objective)
        self.energy = self._energy(draft)  # by node; without waking and idling, which are shared
        self.budgets, self.free = self._budgets(draft)
        self.fitting = np.ones(self.host.size, dtype=bool)  # with the site to itself
        over = self.alone_j(self.energy) > self.spendable_j[self.energy.row] + SLACK
        self.fitting[self.energy.choice[over]] = False
        over = self.budgets.amount > self.free[self.budgets.row] + SLACK
        self.fitting[self.budgets.choice[over]] = False
        self.budgets = self.binding_budgets(self.fitting)

    def placement(self, chosen: list[int]) -> Placement:
        hosts = {name: list(hostings(self._leases[name])) for name, _ in self.points}
        for (name, point), host in zip(self.points, self.host[chosen].tolist(), strict=True):
            hosts[name][point] = host
        return {name: tuple(each) for name, each in hosts.items()}

    def serve_every_point(self, allowed: Mask) -> bool:
        return bool(np.bincount(self.point[allowed], minlength=len(self.points)).all())

    def alone_j(self, energy: Uses) -> Floats:
        """Return the amounts of `energy` for a point that shares no node with another."""
        idling_j: Floats = self.idle_w[energy.row] * self.left_s[self.point[energy.choice]]
        waking_j: Floats = self.wake_j[energy.row]
        return energy.amount + waking_j + idling_j

    def most(self, uses: Uses, rows: int) -> Floats:
        """Return the most that any placement can take from each row, with one choice per point."""
        pairs, pair = np.unique(self.point[uses.choice] * rows + uses.row, return_inverse=True)
        largest = np.zeros(pairs.size)
        np.maximum.at(largest, pair, uses.amount)
        return np.bincount(pairs % rows, largest, rows).astype(float)

    def binding_budgets(self, allowed: Mask) -> Uses:
        """Return the budgets that the allowed choices could overdraw."""
        uses = self.budgets.where(allowed[self.budgets.choice])
        return uses.where((self.most(uses, self.free.size) > self.free + SLACK)[uses.row])

    def _read_batteries(self, draft: Draft, objective: Objective) -> None:
        network, residual_j = draft.network, draft.ledger.residual_j
        usable = network.on_battery & network.reachable
        self.held_j = np.where(usable, residual_j - draft.reserve_j, np.inf)
        # Below zero for a battery that is already promised beyond its reserve.
        self.least_j = np.minimum(draft.base.residual_j - draft.reserve_j, 0)
        self.spendable_j = self.held_j - self.least_j
        self.wake_j = network.wake_j * [not served for served in draft.base.served]
        self.idle_w = draft.ledger.baseline.idle_w
        if self._from_s > draft.ledger.now_s:  # each point pays for itself, in `energy`
            self.wake_j = self.idle_w = np.zeros(network.size)
        # A placement scores `offset + lowest_weight * lowest_j - spent_weight * spent_j`.
        batteries = int(np.count_nonzero(usable))
        self.lowest_weight = objective.lowest if batteries else 0.0
        self.spent_weight = objective.mean / batteries if batteries else 0.0
        self.offset = self.spent_weight * float(self.held_j[usable].sum())

    def _per_choice(self, key: str) -> Floats:
        values = [getattr(self._leases[name].request, key) for name, _ in self.points]
        return np.array(values, dtype=float)[self.point]

    def _energy(self, draft: Draft) -> Uses:
        network = draft.network
        if self._from_s > draft.ledger.now_s:
            return self._energy_ahead(draft)
        routes = [network.routes[host] for host in self.host.tolist()]
        choice = np.repeat(np.arange(len(routes)), [len(route.nodes) for route in routes])
        node = np.fromiter(chain.from_iterable(route.nodes for route in routes), np.intp)
        per_bit = np.fromiter(chain.from_iterable(route.joules_per_bit for route in routes), float)
        left_s = self.left_s[self.point]
        joules = per_bit * (self._per_choice("rate_bps") * left_s)[choice]
        hosting_j = self._per_choice("power_w") * left_s
        hosting_j += network.code_transfer_j[self.host] * ~self.stays
        joules[node == self.host[choice]] += hosting_j
        return Uses(choice, node, joules).where(network.on_battery[node])

    def _energy_ahead(self, draft: Draft) -> Uses:
        options = enumerate(zip(self.point.tolist(), self.host.tolist(), strict=True))
        costs = [
            (choice, node, joules)
            for choice, (point, host) in options
            for node, joules in draft.costs_j(*self.points[point], host)
        ]
        choices, nodes, joules = np.array(costs).reshape(-1, 3).T
        return Uses(choices.astype(np.intp), nodes.astype(np.intp), joules)

    def _free(self, ledger: Ledger) -> list[Floats]:
        """Return the least airtime, memory and CPU that are free while any of the points runs."""
        free = [ledger.free_airtime, ledger.free_memory_kb, ledger.free_cpu_mips]
        if not (ledger.ahead or self._from_s > ledger.now_s):
            return free
        airtime, memory_kb, cpu_mips = (each.copy() for each in free)
        to_s = max(self._leases[name].end_s for name, _ in self.points)
        for host in set(self.host.tolist()):
            links = ledger.network.routes[host].links
            memory_kb[host], cpu_mips[host], airtime[links] = ledger.room(host, self._from_s, to_s)
        return [airtime, memory_kb, cpu_mips]

    def _budgets(self, draft: Draft) -> tuple[Uses, Floats]:
        """Build rows for each node's airtime, memory and CPU, and each lease's points per node."""
        ledger, size = draft.ledger, draft.network.size
        routes = [draft.network.routes[host] for host in self.host.tolist()]
        each = np.arange(len(routes))
        sending = np.repeat(each, [route.links.size for route in routes])
        links = np.concatenate([each[:0], *(route.links for route in routes)])
        airtime = np.concatenate([np.empty(0), *(route.airtime_per_bps for route in routes)])

        lease = np.unique([name for name, _ in self.points], return_inverse=True)[1][self.point]
        _, first, sharing = np.unique(
            lease * size + self.host, return_index=True, return_inverse=True
        )
        blocks = [
            Uses(sending, links, airtime * self._per_choice("rate_bps")[sending]),
            Uses(each, size + self.host, self._per_choice("memory_kb")),
            Uses(each, 2 * size + self.host, self._per_choice("cpu_mips")),
            Uses(each, 3 * size + sharing, np.ones(each.size)),
        ]
        uses = Uses(*(np.concatenate(column) for column in zip(*blocks, strict=True)))
        per_node = self._per_choice("points_per_node")[first]
        free = [*self._free(ledger), per_node]
        return uses.where(np.argsort(uses.choice, kind="stable")), np.concatenate(free)


class Bounds(NamedTuple):
    """The choices, and the range of the lowest battery, of any placement worth considering."""

    allowed: Mask
    floor_j: float  # of the lowest battery
    ceiling_j: float


def _bottlenecks_j(choices: Choices) -> Floats:
    """Return each choice's lowest battery on its route, if it had the site to itself."""
    energy, lowest_j = choices.energy, np.full(choices.host.size, choices.held_j.min())
    np.minimum.at(lowest_j, energy.choice, choices.held_j[energy.row] - choices.alone_j(energy))
    return lowest_j


def narrow(choices: Choices, score: float = -math.inf) -> Bounds | None:
    """Bound the placements that reach `score`. Returns None if there provably are none."""
    allowed, bottleneck_j = choices.fitting, _bottlenecks_j(choices)
    while choices.serve_every_point(allowed):
        highest_j = np.full(len(choices.points), -np.inf)
        np.maximum.at(highest_j, choices.point[allowed], bottleneck_j[allowed])
        ceiling_j = float(highest_j.min())

        cost_j = _least_costs_j(choices, allowed)
        cheapest_j = np.full(len(choices.points), np.inf)
        np.minimum.at(cheapest_j, choices.point[allowed], cost_j[allowed])
        mean_part = choices.offset - choices.spent_weight * float(cheapest_j.sum())
        best = mean_part - choices.spent_weight * (cost_j - cheapest_j[choices.point])
        floor_j = -math.inf
        if choices.lowest_weight:
            best += choices.lowest_weight * np.minimum(bottleneck_j, ceiling_j)
            needed_j = (score - mean_part) / choices.lowest_weight
            floor_j = min(max(needed_j, float(choices.least_j.min())), ceiling_j)

        promising = allowed & (best >= score) & ~_crowded_out(choices, allowed, floor_j)
        if np.array_equal(promising, allowed):
            return Bounds(allowed, floor_j, ceiling_j)
        allowed = promising
    return None


def _least_costs_j(choices: Choices, allowed: Mask) -> Floats:
    """Return each choice's joules, with a node's waking split among all that might need it."""
    energy, size = choices.energy.where(allowed[choices.energy.choice]), choices.held_j.size
    sharers = choices.most(energy._replace(amount=np.ones(energy.row.size)), size)
    joules = energy.amount + (choices.alone_j(energy) - energy.amount) / sharers[energy.row]
    return np.bincount(energy.choice, joules, allowed.size).astype(float)


def _crowded_out(choices: Choices, allowed: Mask, floor_j: float) -> Mask:
    """Return the choices that do not fit beside the points that have only one choice left."""
    count = np.bincount(choices.point[allowed], minlength=len(choices.points))
    forced = allowed & (count == 1)[choices.point]
    room_j = choices.spendable_j - choices.wake_j
    if floor_j > -math.inf:
        room_j = np.minimum(room_j, choices.held_j - choices.wake_j - floor_j)
    crowded = np.zeros(allowed.size, dtype=bool)
    for uses, room in ((choices.energy, room_j), (choices.budgets, choices.free)):
        taken = uses.amount * forced[uses.choice]
        others = np.bincount(uses.row, taken, room.size)[uses.row] - taken
        crowded[uses.choice[others + uses.amount > room[uses.row] + SLACK]] = True
    return crowded
