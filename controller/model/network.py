"""A site with its routes fixed: what it costs, and whom, when a given node hosts a point.

Nodes are numbered in the order of the site file. The numbers stay the same when nodes are left
out and the routes rebuilt.
"""

import copy
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Set
from typing import NamedTuple, Self

import numpy as np

from controller.model import radio_link
from controller.model.arrays import Floats, Indices
from controller.model.links import Links
from controller.model.mesh import Mesh
from controller.model.overlaps import Overlaps
from controller.model.request import Request
from controller.model.routing import UNREACHABLE, Forest, best_forest
from controller.model.site import Site
from node_agent.protocol.limits import HEARTBEAT_S
from node_agent.radio import timing

# The first-order radio model: the paper's beta_1, beta_2 and rho.
SEND_J_PER_BIT = 50e-9
AMPLIFIER_J_PER_BIT = 1.3e-15  # times metres to the path-loss exponent
RECEIVE_J_PER_BIT = 50e-9

_ROUND_TRIPS_PER_PERIOD = 15  # timeouts are tenths of a period, and must outlast a round trip
_LEAST_LEFT = 0.05
_DEAREST_FRAMES = 10  # so that one bad link does not hold up the probes for all other nodes


class Battery(NamedTuple):
    """A battery on a route, with its figures as plain floats for the ledger's inner loop."""

    node: int
    joules_per_bit: float
    wake_j: float
    stands: bool  # it draws for idling or for sleeping


class Route(NamedTuple):
    """The footprint of one bit per second from a host to its sink."""

    nodes: tuple[int, ...]  # the host, its relays, the sink; or only a host with its own IP link
    joules_per_bit: tuple[float, ...]  # for each of `nodes`
    links: Indices  # every link that loses airtime to this route
    airtime_per_bps: Floats  # for each of `links`
    batteries: tuple[Battery, ...] = ()


_NO_ROUTE = Route((), (), np.empty(0, dtype=np.intp), np.empty(0))


class Network:
    def __init__(
        self, site: Site, excluded: Set[str] = frozenset(), mesh: Mesh | None = None
    ) -> None:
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

        self.mesh = mesh = mesh or Mesh()
        self.module = mesh.module or site.radio.module
        self.links = Links.of(site, mesh.learned)
        self.on_radio = np.array([node.on_radio for node in site.nodes])
        on_ip = np.array([node.on_ip for node in site.nodes])
        usable = np.array([name not in self.excluded for name in self.ids])
        sinks = np.array([node.sink for node in site.nodes])
        inertia = mesh.inertia(self.ids)
        forest = best_forest(self.links, sinks, usable & ~on_ip, self.on_radio, inertia)
        self.parent, self.hops = forest.parent, np.where(on_ip & usable, 0, forest.hops)
        self.quality = forest.quality  # of the link to its parent
        self.reachable = self.hops != UNREACHABLE
        self.capacity_bps = self.quality * [self._uplink_bps(node) for node in range(self.size)]
        self.routes = self._routes(forest)
        self.heartbeat_s = self._heartbeat_s()
        if mesh.fixed_periods_s:
            self._charge_fixed_periods()

        self._x, self._y = self._column("x"), self._column("y")
        self._sensing_m = self._column("sensing_range_m")
        self._hosting_m = np.where(self.reachable, self._sensing_m, -1.0)

    @functools.cached_property
    def radio_parents(self) -> dict[str, str]:
        routed = np.flatnonzero(self.on_radio & self.reachable).tolist()
        return {self.ids[node]: self.ids[self.parent[node]] for node in routed}

    @functools.cached_property
    def overlaps(self) -> Overlaps:
        routes = self.routes
        return Overlaps([each.links for each in routes], [each.airtime_per_bps for each in routes])

    def measured_quality(self, node: int) -> float | None:
        """Of the link to its parent. None if it has none, or if path loss is all that is known."""
        ends = [node, self.parent[node]]
        is_doubted = tuple(self.ids[end] for end in ends) in self.mesh.learned.doubted
        is_known = is_doubted or self.links.is_measured[ends].all()
        return round(self.quality.item(node), 3) if is_known and self.hops[node] > 0 else None

    def frame_cost_s(self, node: int) -> float:
        """What one frame to or from a radio node takes of the busiest link on the way."""
        baud, route = self.nodes[node].uart_baud, self.routes[node]
        frames = 2.0
        if route.links.size:
            frames = float(route.airtime_per_bps.max()) * radio_link.usable_bps(self.module, baud)
        return min(frames, _DEAREST_FRAMES) * timing.frame_s(self.module, baud)

    def unreachable(self) -> list[str]:
        """The nodes that are in service but have no path to a sink."""
        cut_off = (self.ids[node] for node in np.flatnonzero(~self.reachable))
        return [name for name in cut_off if name not in self.excluded]

    def covering(self, request: Request, *, reachable_only: bool = True) -> tuple[list[int], ...]:
        """For each point, the nodes that can sense it, in site order."""
        places = [self.place_of(point) for point in request.points]
        in_range = self.covering_places(np.array(places), reachable_only)
        if places != [*request.points]:
            in_range = tuple(
                self._named(point, reachable_only) if isinstance(point, str) else nodes
                for point, nodes in zip(request.points, in_range, strict=True)
            )
        if shunned := request.shunned:
            in_range = tuple(
                [node for node in nodes if not shunned.bars(point, self.ids[node])]
                for point, nodes in enumerate(in_range)
            )
        if request.sensor is None:
            return in_range
        return tuple(
            [node for node in nodes if request.sensor in self.nodes[node].sensors]
            for nodes in in_range
        )

    def place_of(self, point: tuple[float, float] | str) -> tuple[float, float]:
        """A node that the site does not have stands at its origin."""
        if not isinstance(point, str):
            return point
        node = self.nodes[self.index[point]] if point in self.index else None
        return (node.x, node.y) if node else (0.0, 0.0)

    def nearest_first(self, point: tuple[float, float] | str, hosts: Iterable[int]) -> list[int]:
        place = self.place_of(point)
        return sorted(hosts, key=lambda n: math.dist(place, (self.nodes[n].x, self.nodes[n].y)))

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

    def stretched(self, flows: Iterable[tuple[int, float]]) -> Self:
        """With the radio's airtime eased a little where these hosts and rates would overdraw it."""
        if not self.on_radio.any():
            return self
        load = np.zeros(self.size)
        for host, rate_bps in flows:
            load[self.routes[host].links] += rate_bps * self.routes[host].airtime_per_bps
        network = copy.copy(self)
        network._scale_budgets(np.clip(load * self.on_radio, 1, radio_link.STRETCH))
        return network

    def _named(self, name: str, reachable_only: bool) -> list[int]:
        node = self.index.get(name)
        return [] if node is None or (reachable_only and not self.reachable[node]) else [node]

    def _column(self, key: str) -> Floats:
        return np.array([getattr(node, key) for node in self.nodes], dtype=float)

    def _uplink_bps(self, number: int) -> float:
        """If the link were perfect."""
        node, parent = self.nodes[number], self.nodes[self.parent[number]]
        limit_bps = min(node.bandwidth_bps, parent.bandwidth_bps)
        if not node.on_radio:
            return limit_bps
        baud = min(node.uart_baud, parent.uart_baud)
        return min(limit_bps, radio_link.usable_bps(self.module, baud))

    def _routes(self, forest: Forest) -> list[Route]:
        senders = np.flatnonzero(self.hops > 0)
        found = self.links.conflicts(senders, self.parent[senders], forest.uplink_m[senders])
        conflicting = dict(zip(senders.tolist(), found, strict=True))
        exponent = self.site.radio.path_loss_exponent
        send_j = (SEND_J_PER_BIT + AMPLIFIER_J_PER_BIT * forest.uplink_m**exponent) / self.quality
        receive_j = RECEIVE_J_PER_BIT / self.quality

        routes = [_NO_ROUTE] * self.size
        for node in np.argsort(self.hops, kind="stable").tolist():
            if self.hops[node] == 0:
                routes[node] = self._route((node,), (0.0,), np.zeros(0))
            elif self.reachable[node]:
                onward = routes[self.parent[node]]
                airtime = np.zeros(self.size)
                airtime[onward.links] = onward.airtime_per_bps
                rivals = conflicting[node]
                airtime[rivals] += self._shares(node, rivals) / self.capacity_bps[node]
                parent_j, *further_j = onward.joules_per_bit
                joules = (send_j.item(node), parent_j + receive_j.item(node), *further_j)
                routes[node] = self._route((node, *onward.nodes), joules, airtime)
        return routes

    def _shares(self, node: int, rivals: Indices) -> Floats | float:
        """What each rival loses of the time that a node's link is busy."""
        if not self.on_radio[node]:
            return 1.0
        parent = self.parent[node]
        # A UART works both ways at once, so the node's children lose only the air.
        meets = (rivals == parent) | (self.parent[rivals] == parent)
        baud = min(self.nodes[node].uart_baud, self.nodes[parent].uart_baud)
        shares = np.full(len(rivals), radio_link.air_share(self.module, baud))
        if self.links.is_measured[node]:
            # A parent that cannot hear the node sends its ACKs and receipts into the node's frames.
            hears = self.links.around(node).forward > 0
            hears[node] = True
            shares[hears[rivals] & ~hears[self.parent[rivals]]] *= 2
        return np.where(meets, 1.0, np.minimum(shares, 1))

    def _route(self, nodes: tuple[int, ...], joules: tuple[float, ...], airtime: Floats) -> Route:
        batteries = tuple(
            Battery(hop, per_bit, node.wake_j, bool(node.idle_w or node.sleep_w))
            for hop, per_bit in zip(nodes, joules, strict=True)
            if (node := self.nodes[hop]).on_battery
        )
        links = np.flatnonzero(airtime)
        return Route(nodes, joules, links, airtime[links], batteries)

    def _radio_routes(self) -> Iterator[tuple[int, Route, int]]:
        """Each radio node that has a route, with the slowest UART on it."""
        for node in np.flatnonzero(self.on_radio & self.reachable).tolist():
            route = self.routes[node]
            yield node, route, min(self.nodes[hop].uart_baud for hop in route.nodes)

    def _heartbeat_airtime(self, period_s: Callable[[int], float]) -> Floats:
        airtime = np.zeros(self.size)
        for node, route, baud in self._radio_routes():
            bits = radio_link.heartbeat_bits(self.module, baud)
            airtime[route.links] += bits * route.airtime_per_bps / period_s(node)
        return airtime

    def _heartbeat_s(self) -> float:
        """The period for radio nodes. Telling them all takes airtime, so it changes in steps."""
        needed_s = max(
            HEARTBEAT_S, self._heartbeat_airtime(lambda _: 1).max() / radio_link.HEARTBEAT_SHARE
        )
        for _, route, baud in self._radio_routes():
            transmissions = (1 / self.quality[list(route.nodes[:-1])]).sum()
            round_trip_s = 2 * transmissions * timing.frame_s(self.module, baud)
            needed_s = max(needed_s, _ROUND_TRIPS_PER_PERIOD * round_trip_s)
        in_use_s = self.mesh.heartbeat_s
        if in_use_s and in_use_s / 1.6 < needed_s <= in_use_s:
            return in_use_s
        return math.ceil(needed_s * (1.2 if 0 < in_use_s < needed_s else 1))

    def _charge_fixed_periods(self) -> None:
        """An agent that keeps a shorter period than the mesh's takes more than its share."""

        def period_s(node: int) -> float:
            return self.mesh.fixed_periods_s.get(self.ids[node], self.heartbeat_s)

        excess = self._heartbeat_airtime(period_s) / radio_link.HEARTBEAT_SHARE - 1
        kept_share = 1 - radio_link.USABLE_SHARE
        left = np.clip(1 - excess * kept_share / radio_link.USABLE_SHARE, _LEAST_LEFT, 1)
        self._scale_budgets(left)

    def _scale_budgets(self, factors: Floats) -> None:
        vars(self).pop("overlaps", None)
        self.routes = [
            route._replace(airtime_per_bps=route.airtime_per_bps / factors[route.links])
            for route in self.routes
        ]
