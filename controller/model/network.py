"""A site with its routes fixed: what it costs, and whom, when a given node hosts a point.

Nodes are numbered in the order of the site file. The numbers stay the same when nodes are left
out and the routes rebuilt.
"""

from collections.abc import Set
from typing import NamedTuple

import numpy as np

from controller.model import radio_link
from controller.model.arrays import Floats, Indices
from controller.model.request import Request
from controller.model.routing import UNREACHABLE, conflicts, min_hop_forest
from controller.model.site import Site

# The first-order radio model: the paper's beta_1, beta_2 and rho.
SEND_J_PER_BIT = 50e-9
AMPLIFIER_J_PER_BIT = 1.3e-15  # times metres to the path-loss exponent
RECEIVE_J_PER_BIT = 50e-9


class Battery(NamedTuple):
    """A battery on a route, with its figures as plain floats for the ledger's inner loop."""

    node: int
    joules_per_bit: float
    wake_j: float
    idle_w: float


class Route(NamedTuple):
    """The footprint of one bit per second from a host to its sink."""

    nodes: tuple[int, ...]  # the host, its relays, the sink
    joules_per_bit: tuple[float, ...]  # for each of `nodes`
    links: Indices  # every link that loses airtime to this route
    airtime_per_bps: Floats  # for each of `links`
    batteries: tuple[Battery, ...] = ()


_NO_ROUTE = Route((), (), np.empty(0, dtype=np.intp), np.empty(0))


class Network:
    def __init__(self, site: Site, excluded: Set[str] = frozenset()) -> None:
        self.site = site
        self.nodes = site.nodes
        self.size = len(site.nodes)
        self.ids = tuple(node.id for node in site.nodes)
        self.index = {name: number for number, name in enumerate(self.ids)}
        self.excluded = frozenset(excluded & self.index.keys())

        self.on_battery = np.array([node.on_battery for node in site.nodes])
        self.memory_kb = self._column("memory_kb")
        self.cpu_mips = self._column("cpu_mips")
        self.battery_j = np.where(self.on_battery, self._column("battery_j"), np.inf)
        self.reserve_j = self._column("reserve_j") * self.on_battery
        self.wake_j = self._column("wake_j") * self.on_battery
        self.code_transfer_j = self._column("code_transfer_j") * self.on_battery
        self.idle_w = self._column("idle_w") * self.on_battery
        self.sleep_w = self._column("sleep_w") * self.on_battery
        self.draws_asleep = bool(self.sleep_w.any())

        positions = np.array([(node.x, node.y, node.z) for node in site.nodes], dtype=float)
        forest = min_hop_forest(
            positions,
            sinks=np.array([node.sink for node in site.nodes]),
            usable=np.array([name not in self.excluded for name in self.ids]),
            range_m=site.radio.link_range_m,
            on_radio=np.array([node.on_radio for node in site.nodes]),
        )
        self.parent, self.hops = forest.parent, forest.hops
        self.reachable = forest.hops != UNREACHABLE
        self.capacity_bps = np.array([self._uplink_bps(node) for node in range(self.size)])
        self.routes = self._routes(forest.uplink_m, conflicts(positions, forest, site.radio))

        self._x, self._y = self._column("x"), self._column("y")
        self._sensing_m = self._column("sensing_range_m")
        self._hosting_m = np.where(self.reachable, self._sensing_m, -1.0)

    def unreachable(self) -> list[str]:
        """The nodes that are in service but have no path to a sink."""
        cut_off = (self.ids[node] for node in np.flatnonzero(~self.reachable))
        return [name for name in cut_off if name not in self.excluded]

    def covering(self, request: Request, *, reachable_only: bool = True) -> tuple[list[int], ...]:
        """For each point, the nodes that can sense it, in site order."""
        in_range = self.covering_places(np.array(request.points), reachable_only)
        if request.sensor is None:
            return in_range
        return tuple(
            [node for node in nodes if request.sensor in self.nodes[node].sensors]
            for nodes in in_range
        )

    def covering_places(self, places: Floats, reachable_only: bool = True) -> tuple[list[int], ...]:
        range_m = self._hosting_m if reachable_only else self._sensing_m
        distance_m = np.sqrt((self._x - places[:, :1]) ** 2 + (self._y - places[:, 1:]) ** 2)
        return tuple(row.nonzero()[0].tolist() for row in distance_m <= range_m)

    def draws_w(self, request: Request, host: int) -> list[float]:
        """What each node on the host's route draws for one point of `request`."""
        rate_bps = request.rate_bps
        watts = [joules * rate_bps for joules in self.routes[host].joules_per_bit]
        watts[0] += request.power_w
        return watts

    def _column(self, key: str) -> Floats:
        return np.array([getattr(node, key) for node in self.nodes], dtype=float)

    def _uplink_bps(self, number: int) -> float:
        node, parent = self.nodes[number], self.nodes[self.parent[number]]
        limit_bps = min(node.bandwidth_bps, parent.bandwidth_bps)
        if not node.on_radio:
            return limit_bps
        return min(limit_bps, radio_link.usable_bps(min(node.uart_baud, parent.uart_baud)))

    def _routes(self, uplink_m: Floats, conflicting: dict[int, Indices]) -> list[Route]:
        exponent = self.site.radio.path_loss_exponent
        send_j = SEND_J_PER_BIT + AMPLIFIER_J_PER_BIT * uplink_m**exponent

        routes = [_NO_ROUTE] * self.size
        for node in np.argsort(self.hops, kind="stable").tolist():
            if self.hops[node] == 0:
                routes[node] = _NO_ROUTE._replace(nodes=(node,), joules_per_bit=(0.0,))
            elif self.reachable[node]:
                onward = routes[self.parent[node]]
                airtime = np.zeros(self.size)
                airtime[onward.links] = onward.airtime_per_bps
                airtime[conflicting[node]] += 1 / self.capacity_bps[node]
                links = np.flatnonzero(airtime)
                parent_j, *further_j = onward.joules_per_bit
                joules = (float(send_j[node]), parent_j + RECEIVE_J_PER_BIT, *further_j)
                nodes = (node, *onward.nodes)
                batteries = tuple(
                    Battery(hop, per_bit, self.nodes[hop].wake_j, self.nodes[hop].idle_w)
                    for hop, per_bit in zip(nodes, joules, strict=True)
                    if self.nodes[hop].on_battery
                )
                routes[node] = Route(nodes, joules, links, airtime[links], batteries)
        return routes
