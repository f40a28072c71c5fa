"""Airtime: the share of each link's time that traffic uses. A link is named by its sender.

Sending on a link also uses the time of the links that conflict with it, and a route uses the sum
over its links. A table of all routes can have an entry for every pair of nodes, so a route is
computed only when it is needed, and sums over all routes follow the tree.
"""

import functools
import itertools
from collections.abc import Sequence, Sized
from typing import NamedTuple

import numpy as np

from controller.model import radio_link
from controller.model.arrays import Floats, Indices, Mask
from controller.model.cache import MAX_CACHED, NodeCache
from controller.model.grid import Cell, Grid, distances_m
from controller.model.links import Links
from controller.model.routing import Forest

MAX_TABULATED = 3_000_000  # entries in a table of all routes
_ROUTES_SAMPLED = 32

_Table = tuple[Indices, Indices, Floats]  # hosts, links and amounts


class Conflicts:
    """Finds the links of a tree that cannot send at the same time.

    By path loss, two links conflict if one's receiver is in range of the other's sender. Measured
    links conflict if one's sender hears either end of the other, or is heard by it, however weakly.
    Links that share a node always conflict, so a link conflicts with itself.
    """

    def __init__(self, links: Links, forest: Forest) -> None:
        self._links, self._parent, radio = links, forest.parent, links.radio
        sends = forest.hops > 0
        self._is_measured = sends & links.is_measured & links.is_measured[forest.parent]
        self._has_guesses = bool((sends & ~self._is_measured).any())
        range_m, jams_m = radio.link_range_m, radio.interference_range_m
        self._jams_m = np.full(links.size, jams_m)
        if radio.power_control:
            self._jams_m = forest.uplink_m * jams_m / range_m
        self._is_wide = forest.uplink_m > range_m  # as only a measured link can be
        self._senders = senders = np.flatnonzero(sends)
        reach_m = max(jams_m, range_m) + range_m  # between the senders of two that conflict
        self._grid = Grid(links.positions[senders], reach_m, self._is_wide[senders])
        self._nearby: dict[Cell | None, tuple[Indices, Indices, Floats, Floats, Floats]] = {}

    def of(self, sender: int) -> Indices:
        """Return the links that conflict with this one, in site order."""
        if not self._is_measured[sender]:
            return self._by_path_loss(sender)
        receiver = self._parent.item(sender)
        near = np.zeros(self._links.size, dtype=bool)
        near[self._links.in_radio_range(sender)] = near[sender] = near[receiver] = True
        found = near | near.take(self._parent)
        found[self._links.in_radio_range(receiver)] = True
        found &= self._is_measured
        if self._has_guesses:
            guessed = self._by_path_loss(sender)
            found[guessed[~self._is_measured[guessed]]] = True
        return found.nonzero()[0]

    def _by_path_loss(self, sender: int) -> Indices:
        at, receiver = self._links.positions, self._parent.item(sender)
        senders, receivers, sending_at, receiving_at, jams_m = self._candidates(sender)
        found = distances_m(receiving_at, at[sender]) < self._jams_m[sender]
        found |= distances_m(sending_at, at[receiver]) < jams_m
        found |= (senders == receiver) | (receivers == receiver) | (receivers == sender)
        conflicting: Indices = senders.take(found.nonzero()[0])
        return conflicting

    def _candidates(self, sender: int) -> tuple[Indices, Indices, Floats, Floats, Floats]:
        x, y, _ = self._links.positions[sender].tolist()
        cell = None if self._is_wide[sender] else self._grid.cell(x, y)
        if (found := self._nearby.get(cell)) is None:
            senders = self._senders if cell is None else self._senders[self._grid.near(cell)]
            receivers = self._parent[senders]
            ends = self._links.axes.take(senders, axis=1), self._links.axes.take(receivers, axis=1)
            found = self._nearby[cell] = senders, receivers, *ends, self._jams_m[senders]
        return found


class AirtimeUse(NamedTuple):
    """The airtime that sending one bit per second uses on each link."""

    links: Indices  # in site order
    airtime_per_bps: Floats


class HopAirtime:
    """Computes the airtime that one link of the tree uses: its own, and on conflicting links."""

    def __init__(
        self,
        links: Links,
        forest: Forest,
        capacity_bps: Floats,
        on_radio: Mask,
        baud: Sequence[int],
        module: str,
    ) -> None:
        self._links, self._parent, self._conflicts = links, forest.parent, Conflicts(links, forest)
        self._capacity_bps, self._on_radio = capacity_bps, on_radio
        self._baud, self._module = baud, module

    def uses(self, node: int) -> AirtimeUse:
        conflicting = self._conflicts.of(node)
        if not self._on_radio[node]:
            return AirtimeUse(conflicting, np.full(conflicting.size, 1 / self._capacity_bps[node]))
        return AirtimeUse(
            conflicting, self._radio_shares(node, conflicting) / self._capacity_bps[node]
        )

    def _radio_shares(self, node: int, conflicting: Indices) -> Floats:
        """Return the share of a link's busy time that each conflicting link loses."""
        parent, receivers = self._parent.item(node), self._parent.take(conflicting)
        baud = min(self._baud[node], self._baud[parent])
        shares = np.full(len(conflicting), share := radio_link.air_share(self._module, baud))
        if self._links.is_measured[node]:
            # A parent that cannot hear the node sends its acknowledgements into the node's frames.
            others, hears = self._links.neighbours(node), np.zeros(self._links.size, dtype=bool)
            hears[others] = self._links.around(node, others).forward > 0
            hears[node] = True
            shares[hears[conflicting] & ~hears[receivers]] = min(2 * share, 1)
        # A UART works both ways at once, so the node's children lose only the air.
        shares[(conflicting == parent) | (receivers == parent)] = 1
        return shares


class Airtime:
    """The airtime of every route, computed on demand and cached."""

    def __init__(
        self, forest: Forest, by_hop: NodeCache[AirtimeUse], factors: tuple[Floats, ...] = ()
    ) -> None:
        """`factors` scale each link's airtime budget."""
        self.forest, self.size = forest, len(forest.parent)
        self.by_hop = by_hop  # what each node's link to its parent uses, before scaling
        self.factors = factors
        # Not a method: that reference cycle would keep old routes until garbage collection.
        of_route = functools.partial(_of_route, forest, by_hop, factors)
        self.by_host = NodeCache(of_route, lambda use: use.links.size, most=2 * MAX_CACHED)

    def scaled(self, factors: Floats) -> "Airtime":
        return Airtime(self.forest, self.by_hop, (*self.factors, factors))

    def of_budgets(self, seconds: Floats) -> Floats:
        """Convert an amount for each link to a share of its scaled budget."""
        return _scaled(seconds, np.arange(self.size), self.factors)

    @functools.cached_property
    def fits_a_table(self) -> bool:
        """Whether a table of all routes fits in memory, estimated from a sample."""
        if self.size**2 <= MAX_TABULATED:
            return True
        senders = np.concatenate([np.empty(0, dtype=np.intp), *self.forest.levels])
        sampled = senders[:: senders.size // _ROUTES_SAMPLED + 1].tolist()
        figures = sum(self.by_host[host].links.size for host in sampled)
        return figures * senders.size <= MAX_TABULATED * len(sampled)

    def table(self, hosts: Sequence[int]) -> _Table:
        """Return these hosts' routes as a sparse matrix of host, link and airtime."""
        uses = [self.by_host[host] for host in hosts]
        return (
            np.repeat(np.array(hosts, dtype=np.intp), [each.links.size for each in uses]),
            np.concatenate([np.empty(0, dtype=np.intp), *(each.links for each in uses)]),
            np.concatenate([np.empty(0), *(each.airtime_per_bps for each in uses)]),
        )

    def load(self, bps_by_host: Floats) -> Floats:
        """Return the share of each link's time that this traffic uses."""
        carried_bps, load = self.forest.subtree_sums(bps_by_host), np.zeros(self.size)
        for node in np.flatnonzero((self.forest.hops > 0) & (carried_bps > 0)).tolist():
            links, airtime = self.by_hop[node]
            load[links] += carried_bps[node] * airtime
        return self.of_budgets(load)

    @functools.cached_property
    def peaks(self) -> Floats:
        """For each host, the airtime that its route uses on its most loaded link."""
        peaks, airtime = np.zeros(self.size), np.zeros(self.size)
        undo: list[tuple[Indices, Floats]] = []  # down each branch, and back
        for node in self.forest.depth_first():
            while len(undo) >= self.forest.hops[node]:
                links, before = undo.pop()
                airtime[links] = before
            links, added = self.by_hop[node]
            undo.append((links, before := airtime.take(links)))
            airtime[links] = after = before + added
            highest = _scaled(after, links, self.factors).max()
            peaks[node] = max(peaks[self.forest.parent[node]], highest)
        return peaks


def _of_route(
    forest: Forest, by_hop: NodeCache[AirtimeUse], factors: tuple[Floats, ...], host: int
) -> AirtimeUse:
    airtime = np.zeros(len(forest.parent))
    for node in reversed(forest.path(host)[:-1]):
        links, added = by_hop[node]
        airtime[links] += added
    links = (airtime > 0).nonzero()[0]
    return AirtimeUse(links, _scaled(airtime.take(links), links, factors))


def _scaled(airtime: Floats, links: Indices, factors: tuple[Floats, ...]) -> Floats:
    for each in factors:
        airtime = airtime / each.take(links)
    return airtime


class Overlap(NamedTuple):
    hosts: list[int]  # whose routes take from any link that this host's route takes from
    airtime_per_bps: Floats  # a row for each of them, and a column for each of those links


class Overlaps:
    """Finds the routes that share a link with a host's: among all, or only those in use."""

    def __init__(self, airtime: Airtime) -> None:
        self._airtime = airtime
        self._of_all = self._among(range(airtime.size)) if airtime.fits_a_table else None
        self._of_busy: tuple[list[int], NodeCache[Overlap]] | None = None

    def of(self, host: int, stays: Sequence[Sized]) -> Overlap:
        """Return the routes that overlap this host's. Hosts with no stays may be left out."""
        if self._of_all is not None:
            return self._of_all[host]
        busy = list(itertools.compress(range(len(stays)), stays))
        if (known := self._of_busy) is None or known[0] != busy:
            known = self._of_busy = busy, self._among(busy)
        return known[1][host]

    def _among(self, hosts: Sequence[int]) -> NodeCache[Overlap]:
        overlap = functools.partial(_overlap, self._airtime, self._airtime.table(hosts))
        return NodeCache(overlap, lambda found: found.airtime_per_bps.size)


def _overlap(airtime: Airtime, among: _Table, host: int) -> Overlap:
    sender, link, airtime_per_bps = among
    links, column = airtime.by_host[host].links, np.full(airtime.size, -1)
    column[links] = np.arange(links.size)
    shared = np.flatnonzero(column[link] >= 0)
    hosts, row = np.unique(sender[shared], return_inverse=True)
    table = np.zeros((hosts.size, links.size))
    table[row, column[link[shared]]] = airtime_per_bps[shared]
    return Overlap(hosts.tolist(), table)
