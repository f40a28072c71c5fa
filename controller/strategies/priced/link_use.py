"""The airtime of all routes as one matrix, from hosts to links, in two forms."""

import functools
import itertools
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from controller.model.airtime import Airtime
from controller.model.arrays import Floats, Indices

_HOPS_PER_BLOCK = 48


def sums(bins: Indices, values: Floats, size: int) -> Floats:
    return np.bincount(bins, values, size).astype(float, copy=False)


class LinkUse(Protocol):
    def by_link(self, bits_by_host: Floats) -> Floats:
        """The time that this traffic takes from each link."""

    def by_host(self, per_link_second: Floats) -> Floats:
        """What a bit from each host costs at these prices."""


@functools.lru_cache(maxsize=1)
def link_use(airtime: Airtime) -> LinkUse:
    return Tabulated(airtime) if airtime.fits_a_table else Factored(airtime)


class Tabulated:
    """An entry for each link that each route takes from."""

    def __init__(self, airtime: Airtime) -> None:
        self._size = airtime.size
        self._host, self._link, self._airtime_per_bps = airtime.table(range(airtime.size))

    def by_link(self, bits_by_host: Floats) -> Floats:
        return sums(self._link, self._airtime_per_bps * bits_by_host[self._host], self._size)

    def by_host(self, per_link_second: Floats) -> Floats:
        return sums(self._host, self._airtime_per_bps * per_link_second[self._link], self._size)


class _Block(NamedTuple):
    """In each row, one hop takes the same amount from all the links whose bit is set."""

    senders: Indices
    airtime_per_bps: Floats
    links: Indices  # of the columns
    bits: NDArray[np.uint8]

    def unpacked(self) -> NDArray[np.uint8]:
        return np.unpackbits(self.bits, axis=1, count=self.links.size)


class Factored:
    """Only what single hops take, a bit for each pair. The tree sums those to routes."""

    def __init__(self, airtime: Airtime) -> None:
        self._forest, self._size = airtime.forest, airtime.size
        self._scale = airtime.of_budgets(np.ones(airtime.size))
        senders = airtime.forest.depth_first()  # so that those of a block have rivals in common
        self._blocks = []
        while some := list(itertools.islice(senders, _HOPS_PER_BLOCK)):
            self._blocks.append(_block(airtime, some))

    def by_link(self, bits_by_host: Floats) -> Floats:
        carried, total = self._forest.gathered(bits_by_host), np.zeros(self._size)
        for block in self._blocks:
            if (seconds := carried[block.senders] * block.airtime_per_bps).any():
                total[block.links] += np.einsum("r,rc->c", seconds, block.unpacked())
        return total * self._scale

    def by_host(self, per_link_second: Floats) -> Floats:
        by_hop, per_link_second = np.zeros(self._size), per_link_second * self._scale
        for block in self._blocks:
            if (prices := per_link_second[block.links]).any():
                by_row = np.einsum("rc,c->r", block.unpacked(), prices)
                np.add.at(by_hop, block.senders, by_row * block.airtime_per_bps)
        return self._forest.along_paths(by_hop)


def _block(airtime: Airtime, hops: list[int]) -> _Block:
    senders, amounts, rows = [], [], []
    for node in hops:
        links, left = airtime.of_hop(node)
        while links.size:  # a radio's hop takes up to three different amounts
            is_same, row = left == left[0], np.zeros(airtime.size, dtype=bool)
            row[links[is_same]] = True
            senders.append(node)
            amounts.append(left[0])
            rows.append(row)
            links, left = links[~is_same], left[~is_same]
    table = np.array(rows)
    links = np.flatnonzero(table.any(axis=0))
    bits = np.packbits(table.take(links, axis=1), axis=1)
    return _Block(np.array(senders), np.array(amounts), links, bits)
