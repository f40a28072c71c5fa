"""Who reaches whom, and how well. Routes, costs and conflicts follow from this.

There are two sources. The paper's path loss makes a link perfect within one range and an
interferer within another. Measurements replace it: first a site's file of links, and on top of
that what the running mesh has learned. Everything is taken a node at a time, among its neighbours,
so memory and time grow with the site and its measurements, and not with the site's square.
"""

import functools
from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from controller.model.arrays import Floats, Indices, Mask
from controller.model.grid import Grid, distances_m
from controller.model.site import Radio, Site

Pair = tuple[str, str]  # sender, receiver

_SENSED_PDR = 0.7  # a sender that is heard less well is too weak for carrier sense
_DOUBTED_PDR = 0.25  # about where most frames fail in spite of the firmware's repeats


@dataclass(frozen=True)
class Learned:
    """The mesh's link measurements. A listener with no ratio for a speaker does not hear it."""

    pdr: Mapping[Pair, float] = field(default_factory=dict)
    listeners: Set[str] = frozenset()
    speakers: Set[str] = frozenset()
    rough: Set[Pair] = frozenset()  # ratios that rest on too few beacons
    doubted: Set[Pair] = frozenset()  # links on which traffic has failed, whatever beacons say

    def covers(self, pair: Pair) -> bool:
        """Whether these measurements override the links file for this link."""
        return pair in self.pdr or (pair[0] in self.speakers and pair[1] in self.listeners)

    def has_measured(self, pair: Pair) -> bool:
        return self.covers(pair) and pair not in self.rough

    def ratios(self) -> dict[Pair, float]:
        ratios = dict(self.pdr)
        for a, b in self.doubted:
            for pair in (a, b), (b, a):
                ratios[pair] = min(ratios.get(pair, 1), _DOUBTED_PDR)
        return ratios


def measured(site: Site, learned: Learned) -> dict[Pair, float]:
    """Return the measured delivery ratios. The mesh's override those of the links file."""
    ids = {node.id for node in site.nodes}
    table = site.link_table or {}
    ratios = {pair: each.pdr for pair, each in table.items() if not learned.has_measured(pair)}
    ratios |= {pair: pdr for pair, pdr in learned.pdr.items() if pair not in learned.rough}
    return {pair: pdr for pair, pdr in sorted(ratios.items()) if pdr and ids.issuperset(pair)}


class Neighbourhood(NamedTuple):
    """The links from one node, with an entry for each other node that was asked about."""

    forward: Floats  # the share of its frames that reach the other
    backward: Floats
    is_sure: Mask  # measured, or else path loss is the only source
    distance_m: Floats


class _Ratios:
    """Delivery ratios by node number, with NaN for those that this source does not know."""

    def __init__(self, index: Mapping[str, int], known: Learned) -> None:
        self.listeners = np.array([name in known.listeners for name in index])
        self._speakers = np.array([name in known.speakers for name in index])
        entries = [
            (index[sender], index[receiver], pdr)
            for (sender, receiver), pdr in known.ratios().items()
            if sender in index and receiver in index
        ]
        table = np.array(entries, dtype=float).reshape(-1, 3)
        self._directions = [self._grouped(table, column, len(index)) for column in (0, 1)]

    def named_with(self, node: int) -> list[Indices]:
        return [others[starts[node] : starts[node + 1]] for starts, others, _ in self._directions]

    def both_ways(self, node: int, asked: Indices) -> tuple[Floats, Floats]:
        forward = np.where(self.listeners[asked] & self._speakers[node], 0, np.nan)
        backward = np.where(self._speakers[asked] & self.listeners[node], 0, np.nan)
        row = np.empty(len(self.listeners))  # only what is written here is read
        for found, (starts, others, ratios) in zip(
            (forward, backward), self._directions, strict=True
        ):
            own = slice(starts[node], starts[node + 1])
            row[asked] = found
            row[others[own]] = ratios[own]
            found[:] = row[asked]
        return forward, backward

    @staticmethod
    def _grouped(table: Floats, column: int, size: int) -> tuple[Indices, Indices, Floats]:
        table = table[table[:, column].argsort(kind="stable")]
        starts = np.searchsorted(table[:, column], np.arange(size + 1))
        return starts, table[:, 1 - column].astype(np.intp), table[:, 2]


class Links:
    """The delivery ratios between nodes."""

    def __init__(self, positions: Floats, radio: Radio) -> None:
        """Start from path loss alone. `of` adds measurements."""
        self.positions = positions
        self.axes = np.ascontiguousarray(positions.T)
        self.size = len(positions)
        self.is_measured = np.zeros(self.size, dtype=bool)  # nodes whose reception is measured
        self.radio = radio
        self._range_m = radio.link_range_m
        self._file: _Ratios | None = None
        self._learned: _Ratios | None = None
        self._everyone = np.ones(self.size, dtype=bool)

    @classmethod
    def of(cls, site: Site, learned: Learned | None = None) -> Self:
        links = cls(np.array([(n.x, n.y, n.z) for n in site.nodes], dtype=float), site.radio)
        index = {node.id: number for number, node in enumerate(site.nodes)}
        if learned and (learned.pdr or learned.doubted):
            links._learned = _Ratios(index, learned)
            links.is_measured = links._learned.listeners
        if site.link_table is not None:
            ratios = {pair: measured.pdr for pair, measured in site.link_table.items()}
            links._file = _Ratios(index, Learned(ratios, index.keys(), index.keys()))
            links.is_measured = links._everyone
        return links

    @property
    def are_by_path_loss(self) -> bool:
        return self._file is None and self._learned is None

    @functools.cached_property
    def grid(self) -> Grid:
        return Grid(self.positions, self._range_m)

    def neighbours(self, node: int) -> Indices:
        """Return a superset of the nodes that it may reach or be reached by, in site order."""
        if self._file:
            parts = self._file.named_with(node)
        else:
            parts = [self.grid.near(self.grid.cell(*self.positions[node, :2].tolist()))]
        if self._learned:
            parts += self._learned.named_with(node)
        if len(parts) == 1:
            return parts[0]
        is_named = np.zeros(self.size, dtype=bool)
        for part in parts:
            is_named[part] = True
        return is_named.nonzero()[0]

    def in_radio_range(self, node: int) -> Indices:
        """Return the nodes that it hears or is heard by, however weakly."""
        around = self.around(node, others := self.neighbours(node))
        return others[around.forward + around.backward > 0]

    def heard_by(self, node: int) -> Indices:
        """Return the other nodes whose frames reach it, however weakly."""
        others = self.neighbours(node)
        heard: Indices = others[(self.around(node, others).backward > 0) & (others != node)]
        return heard

    def hidden_from(self, node: int, senders: Indices) -> int:
        """Count those of the senders that the node hears too poorly for carrier sense."""
        return int((self.around(node, senders[senders != node]).backward < _SENSED_PDR).sum())

    def ratios(self, node: int, other: int) -> tuple[float, float]:
        """Return the delivery ratios from the node to the other, and back."""
        around = self.around(node, np.array([other]))
        return around.forward.item(), around.backward.item()

    def distances_m(self, node: int, others: Indices) -> Floats:
        return distances_m(self.axes.take(others, axis=1), self.positions[node])

    def around(self, node: int, others: Indices) -> Neighbourhood:
        distance_m = self.distances_m(node, others)
        if self._file:
            forward, backward = self._file.both_ways(node, others)
        else:
            forward = backward = (distance_m < self._range_m).astype(float)
        if self._learned is None:
            return Neighbourhood(forward, backward, self._everyone[: others.size], distance_m)
        out, back = self._learned.both_ways(node, others)
        lacks_out, lacks_back = np.isnan(out), np.isnan(back)
        # Most links are much the same both ways, so one direction is the best guess at the other.
        forward = np.where(lacks_out, np.where(lacks_back, forward, back), out)
        backward = np.where(lacks_back, np.where(lacks_out, backward, out), back)
        is_sure = lacks_out == lacks_back if self._file else ~(lacks_out | lacks_back)
        return Neighbourhood(forward, backward, is_sure, distance_m)
