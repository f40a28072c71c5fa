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

from controller.model import check_ins, radio_link
from controller.model.airtime import Airtime, HopAirtime, Overlaps
from controller.model.arrays import Floats, Indices
from controller.model.baseline import Baseline
from controller.model.cache import NodeCache
from controller.model.grid import Coverage
from controller.model.links import Links
from controller.model.mesh import Mesh
from controller.model.request import Request
from controller.model.route import Energy, Route
from controller.model.routing import UNREACHABLE, Forest, Hysteresis, best_forest
from controller.model.site import Site
from node_agent.protocol.limits import HEARTBEAT_S
from node_agent.radio import timing

_ROUND_TRIPS_PER_PERIOD = 15  # timeouts are tenths of a period, and must outlast a round trip
_MIN_LEFT = 0.05
_SMALL = 250  # nodes
_DEAREST_FRAMES = 10  # so that one bad link does not hold up the probes for all other nodes


class Recipe(NamedTuple):
    """All that another process needs to build the same network."""

    site: Site
    excluded: frozenset[str]
    mesh: Mesh
    airtime_factors: tuple[Floats, ...]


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
        self.short_below_j = self.reserve_j - 1e-6  # allows for rounding
        self.wake_j = self._column("wake_j") * self.on_battery
        self.code_transfer_j = self._column("code_transfer_j") * self.on_battery
        self.schedules = check_ins.schedules(self.nodes)
        self.baseline = Baseline(self.nodes, self.index, self.schedules)

        self.mesh = mesh = mesh or Mesh()
        self.module = mesh.module or site.radio.module
        self.links = Links.of(site, mesh.learned)
        self.on_radio = np.array([node.on_radio for node in site.nodes])
        self._on_ip = on_ip = np.array([node.on_ip for node in site.nodes])
        self._sinks = np.array([node.sink for node in site.nodes])
        usable = np.array([name not in self.excluded for name in self.ids])
        self.forest = forest = self.forest_without(self.excluded, mesh.hysteresis(self.ids))
        self.parent, self.hops = forest.parent, np.where(on_ip & usable, 0, forest.hops)
        self.quality = forest.quality  # of the link to its parent
        self.reachable = self.hops != UNREACHABLE
        self._fade_factor = radio_link.fade_factor(self.quality, mesh.fade_s * self.on_radio)
        under_load = np.minimum(self.quality, self._clear_shares()) / self._fade_factor
        self.capacity_bps = under_load * [self._uplink_bps(node) for node in range(self.size)]
        self.energy = Energy(self.nodes, forest, self.reachable, site.radio.path_loss_exponent)
        self._baud = [node.uart_baud for node in site.nodes]
        radios = self.on_radio, self._baud, self.module
        hops = HopAirtime(self.links, forest, self.capacity_bps, *radios)
        self._set_airtime(Airtime(forest, NodeCache(hops.uses, lambda use: use.links.size)))
        self.heartbeat_s = self._heartbeat_s()
        if mesh.fixed_periods_s:
            self._charge_fixed_periods()
        if self.size <= _SMALL:  # it will soon need all routes, so no decision should wait for one
            for route in self.routes:
                _ = route.batteries, route.links

        self.coverage = self._coverage(
            np.where(self.reachable, self._column("sensing_range_m"), -1)
        )

    def recipe(self) -> Recipe:
        return Recipe(self.site, self.excluded, self.mesh, self.airtime.factors)

    @classmethod
    def from_recipe(cls, recipe: Recipe) -> Self:
        network = cls(recipe.site, recipe.excluded, recipe.mesh)
        if recipe.airtime_factors:
            by_hop = network.airtime.by_hop
            network._set_airtime(Airtime(network.forest, by_hop, recipe.airtime_factors))
        return network

    def forest_without(self, excluded: Set[str], hysteresis: Hysteresis | None = None) -> Forest:
        """Return the routing trees that the site would have without these nodes."""
        usable = ~self._on_ip
        usable[[self.index[name] for name in excluded]] = False
        fade_s = self.mesh.fade_s
        return best_forest(self.links, self._sinks, usable, self.on_radio, hysteresis, fade_s)

    @functools.cached_property
    def radio_parents(self) -> dict[str, str]:
        routed = np.flatnonzero(self.on_radio & self.reachable).tolist()
        return {self.ids[node]: self.ids[self.parent[node]] for node in routed}

    @functools.cached_property
    def overlaps(self) -> Overlaps:
        return Overlaps(self.airtime)

    def behind(self, nodes: Iterable[int]) -> list[int]:
        """Return the hosts whose route includes any of these nodes, as host or as relay."""
        marks = np.zeros(self.size)
        marks[list(nodes)] = 1
        hosts: list[int] = np.flatnonzero(self.forest.along_paths(marks) * self.reachable).tolist()
        return hosts

    def measured_quality(self, node: int) -> float | None:
        """Return the quality of the link to the node's parent, or None unless it is measured."""
        ends = [node, self.parent[node]]
        is_doubted = tuple(self.ids[end] for end in ends) in self.mesh.learned.doubted
        is_known = is_doubted or self.links.is_measured[ends].all()
        return round(self.quality.item(node), 3) if is_known and self.hops[node] > 0 else None

    def frame_cost_s(self, node: int) -> float:
        """Return the time that one frame to or from a node takes on its route's busiest link."""
        baud, frames = self._baud[node], 2.0
        if self.hops[node] > 0:
            frames = self.airtime.peaks.item(node) * radio_link.usable_bps(self.module, baud)
        return min(frames, _DEAREST_FRAMES) * timing.frame_s(self.module, baud)

    def unreachable(self) -> list[str]:
        """Return the nodes that are in service but have no path to a sink."""
        cut_off = (self.ids[node] for node in np.flatnonzero(~self.reachable))
        return [name for name in cut_off if name not in self.excluded]

    def covering(self, request: Request, *, reachable_only: bool = True) -> tuple[list[int], ...]:
        """Return the nodes that can sense each point, in site order."""
        places = [self.place_of(point) for point in request.points]
        in_range = tuple(
            [nodes.tolist() for nodes in self.covering_places(np.array(places), reachable_only)]
        )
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
        return tuple(self.equipped(request, nodes) for nodes in in_range)

    def equipped(self, request: Request, nodes: list[int]) -> list[int]:
        """Return those of the nodes that have the request's sensor and tags."""
        if request.sensor is not None:
            nodes = [node for node in nodes if request.sensor in self.nodes[node].sensors]
        for tag in request.tags:
            nodes = [node for node in nodes if tag in self.nodes[node].tags]
        return nodes

    def place_of(self, point: tuple[float, float] | str) -> tuple[float, float]:
        """Return a point's position. An unknown node is at the origin."""
        if not isinstance(point, str):
            return point
        node = self.nodes[self.index[point]] if point in self.index else None
        return (node.x, node.y) if node else (0.0, 0.0)

    def nearest_first(self, point: tuple[float, float] | str, hosts: Iterable[int]) -> list[int]:
        place = self.place_of(point)
        return sorted(hosts, key=lambda n: math.dist(place, (self.nodes[n].x, self.nodes[n].y)))

    def covering_places(self, places: Floats, reachable_only: bool = True) -> Iterable[Indices]:
        return (self.coverage if reachable_only else self._sensing).each(places)

    def draws_w(self, request: Request, host: int) -> list[float]:
        """Return the power that each node on the host's route draws for one point of `request`."""
        rate_bps = request.rate_bps
        watts = [joules * rate_bps for joules in self.routes[host].joules_per_bit]
        watts[0] += request.power_w
        return watts

    def stretched(self, flows: Iterable[tuple[int, float]]) -> Self:
        """Return a copy with slightly more radio airtime where these flows would overdraw it."""
        if not self.on_radio.any():
            return self
        load = np.zeros(self.size)
        for host, rate_bps in flows:
            links, airtime_per_bps = self.airtime.by_host[host]
            load[links] += rate_bps * airtime_per_bps
        network = copy.copy(self)
        factors = np.clip(load * self.on_radio, 1, radio_link.STRETCH * self._fade_factor.max())
        network._set_airtime(self.airtime.scaled(factors))
        return network

    @functools.cached_property
    def _sensing(self) -> Coverage:
        return self._coverage(self._column("sensing_range_m"))

    def _coverage(self, range_m: Floats) -> Coverage:
        return Coverage(self.links.positions[:, :2], range_m)

    def _named(self, name: str, reachable_only: bool) -> list[int]:
        node = self.index.get(name)
        return [] if node is None or (reachable_only and not self.reachable[node]) else [node]

    def _column(self, key: str) -> Floats:
        return np.array([getattr(node, key) for node in self.nodes], dtype=float)

    def _uplink_bps(self, number: int) -> float:
        """Return the capacity that the link to the node's parent would have if it were perfect."""
        node, parent = self.nodes[number], self.nodes[self.parent[number]]
        limit_bps = min(node.bandwidth_bps, parent.bandwidth_bps)
        if not node.on_radio:
            return limit_bps
        baud = min(node.uart_baud, parent.uart_baud)
        return min(limit_bps, radio_link.usable_bps(self.module, baud))

    def _clear_shares(self) -> Floats:
        """Return the best quality that collisions leave each link to a parent, under load."""
        shares = np.ones(self.size)
        senders = np.flatnonzero(self.on_radio & (self.hops > 0) & self.links.is_measured).tolist()
        heard = {parent: self.links.heard_by(parent) for parent in {*self.parent[senders].tolist()}}
        for node in senders:
            hidden = self.links.hidden_from(node, heard[self.parent.item(node)])
            shares[node] = radio_link.clear_share(self.module, self.nodes[node].uart_baud, hidden)
        return shares

    def _set_airtime(self, airtime: Airtime) -> None:
        vars(self).pop("overlaps", None)
        self.airtime = airtime
        self.routes = [Route(host, self.energy, airtime) for host in range(self.size)]

    def _radio_nodes(self) -> Iterator[tuple[int, int]]:
        """Yield each radio node that has a route, with the slowest baud rate on that route."""
        slowest = self.forest.along_paths(np.array(self._baud, dtype=float), np.minimum)
        for node in np.flatnonzero(self.on_radio & self.reachable).tolist():
            yield node, int(slowest[node])

    def _heartbeat_airtime(self, period_s: Callable[[int], float]) -> Floats:
        rate_bps = np.zeros(self.size)
        for node, baud in self._radio_nodes():
            rate_bps[node] = radio_link.heartbeat_bits(self.module, baud) / period_s(node)
        return self.airtime.load(rate_bps)

    def _heartbeat_s(self) -> float:
        """Choose the radio's heartbeat period. Announcing it takes airtime, so it rarely moves."""
        needed_s = max(
            HEARTBEAT_S,
            self._heartbeat_airtime(lambda _: 1).max() / radio_link.HEARTBEAT_SHARE,
            radio_link.LONG_FADE * self.mesh.fade_s,  # frames are held for a period
        )
        transmissions = self.forest.along_paths((self.hops > 0) / self.quality)
        for node, baud in self._radio_nodes():
            round_trip_s = 2 * transmissions[node] * timing.frame_s(self.module, baud)
            needed_s = max(needed_s, _ROUND_TRIPS_PER_PERIOD * round_trip_s)
        in_use_s = self.mesh.heartbeat_s
        if in_use_s and in_use_s / 1.6 < needed_s <= in_use_s:
            return in_use_s
        return math.ceil(needed_s * (1.2 if 0 < in_use_s < needed_s else 1))

    def _charge_fixed_periods(self) -> None:
        """Reduce link budgets for agents whose fixed heartbeat is faster than the mesh's."""

        def period_s(node: int) -> float:
            return self.mesh.fixed_periods_s.get(self.ids[node], self.heartbeat_s)

        excess = self._heartbeat_airtime(period_s) / radio_link.HEARTBEAT_SHARE - 1
        kept_share = 1 - radio_link.USABLE_SHARE
        left = np.clip(1 - excess * kept_share / radio_link.USABLE_SHARE, _MIN_LEFT, 1)
        self._set_airtime(self.airtime.scaled(left))
