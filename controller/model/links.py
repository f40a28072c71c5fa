"""Who reaches whom, how well, and who disturbs whom. Routes, costs and conflicts follow from this.

There are two sources. The paper's path loss makes a link perfect within one range and a
disturbance within another. Measurements replace it: first a site's file of links, and on top of
that what the running mesh has learned. Everything is taken a row at a time, so memory grows with
the site and its measurements, and not with the site's square.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from controller.model.arrays import Floats, Indices, Mask
from controller.model.site import Radio, Site

Pair = tuple[str, str]  # sender, receiver

_DOUBTED_PDR = 0.25  # about where most frames fail in spite of the firmware's repeats


@dataclass(frozen=True)
class Learned:
    """A listener that has no ratio for a speaker does not hear it."""

    pdr: Mapping[Pair, float] = field(default_factory=dict)
    listeners: Set[str] = frozenset()
    speakers: Set[str] = frozenset()
    rough: Set[Pair] = frozenset()  # ratios that rest on too few beacons
    doubted: Set[Pair] = frozenset()  # links on which traffic has failed, whatever beacons say

    def covers(self, pair: Pair) -> bool:
        """Whether this goes before what a file says of the link."""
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
    """The site's links that rest on measurements, the mesh's own before those of its file."""
    ids = {node.id for node in site.nodes}
    table = site.link_table or {}
    ratios = {pair: each.pdr for pair, each in table.items() if not learned.has_measured(pair)}
    ratios |= {pair: pdr for pair, pdr in learned.pdr.items() if pair not in learned.rough}
    return {pair: pdr for pair, pdr in sorted(ratios.items()) if pdr and ids.issuperset(pair)}


class Neighbourhood(NamedTuple):
    """From one node, with an entry for every node."""

    forward: Floats  # the share of its frames that reach the other
    backward: Floats
    is_sure: Mask  # the figures are no guess, or there is nothing better than guesses
    distance_m: Floats


def distances_m(positions: Floats, origin: Floats) -> Floats:
    distances: Floats = np.sqrt(np.square(positions - origin).sum(axis=1))
    return distances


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
        self._ways = [self._grouped(table, way, len(index)) for way in (0, 1)]

    def both_ways(self, node: int) -> tuple[Floats, Floats]:
        forward = np.where(self.listeners & self._speakers[node], 0, np.nan)
        backward = np.where(self._speakers & self.listeners[node], 0, np.nan)
        for row, (starts, others, ratios) in zip((forward, backward), self._ways, strict=True):
            row[others[starts[node] : starts[node + 1]]] = ratios[starts[node] : starts[node + 1]]
        return forward, backward

    @staticmethod
    def _grouped(table: Floats, column: int, size: int) -> tuple[Indices, Indices, Floats]:
        table = table[table[:, column].argsort(kind="stable")]
        starts = np.searchsorted(table[:, column], np.arange(size + 1))
        return starts, table[:, 1 - column].astype(np.intp), table[:, 2]


class Links:
    def __init__(self, positions: Floats, radio: Radio) -> None:
        """By path loss alone."""
        self.positions = positions
        self.size = len(positions)
        self.is_measured = np.zeros(self.size, dtype=bool)  # nodes of which we know whom they hear
        self._radio = radio
        self._range_m, self._jams_m = radio.link_range_m, radio.interference_range_m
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

    def around(self, node: int) -> Neighbourhood:
        distance_m = distances_m(self.positions, self.positions[node])
        if self._file:
            forward, backward = self._file.both_ways(node)
        else:
            forward = backward = (distance_m < self._range_m).astype(float)
        if self._learned is None:
            return Neighbourhood(forward, backward, self._everyone, distance_m)
        out, back = self._learned.both_ways(node)
        lacks_out, lacks_back = np.isnan(out), np.isnan(back)
        # Most links are much the same both ways, so one direction is the best guess at the other.
        forward = np.where(lacks_out, np.where(lacks_back, forward, back), out)
        backward = np.where(lacks_back, np.where(lacks_out, backward, out), back)
        is_sure = lacks_out == lacks_back if self._file else ~(lacks_out | lacks_back)
        return Neighbourhood(forward, backward, is_sure, distance_m)

    def conflicts(self, senders: Indices, receivers: Indices, lengths_m: Floats) -> list[Indices]:
        """For each of these links, the senders of those that cannot send while it does.

        By path loss, that is where one's receiver is in range of the other's sender. Where links
        are measured, it is where one's sender hears either end of the other, or is heard by it,
        however weakly. A link conflicts with itself.
        """
        jams_m = np.full(len(senders), self._jams_m)
        if self._radio.power_control:
            jams_m = lengths_m * self._jams_m / self._range_m
        sending_at, receiving_at = self.positions[senders], self.positions[receivers]
        is_measured = self.is_measured[senders] & self.is_measured[receivers]

        found = []
        for link, (sender, receiver) in enumerate(zip(senders, receivers, strict=True)):
            jammed_by_it = distances_m(receiving_at, self.positions[sender]) < jams_m[link]
            jamming_it = distances_m(sending_at, self.positions[receiver]) < jams_m
            disturbed = jammed_by_it | jamming_it
            if is_measured[link]:
                near_sender, near_receiver = self._near(sender), self._near(receiver)
                heard = near_sender[senders] | near_sender[receivers] | near_receiver[senders]
                disturbed = np.where(is_measured, heard, disturbed)
            share_a_node = (senders == receiver) | (receivers == receiver) | (receivers == sender)
            found.append(senders[share_a_node | disturbed])
        return found

    def _near(self, node: int) -> Mask:
        around = self.around(node)
        return around.forward + around.backward > 0
