"""Which routes take airtime from the same links. Worked out for a host when it is first needed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.model.arrays import Floats, Indices

_MOST_KEPT = 4_000_000  # figures; on a dense site each host has one for every pair of nodes


class Overlap(NamedTuple):
    hosts: list[int]  # whose routes take from any link that this host's route takes from
    airtime_per_bps: Floats  # a row for each of them, and a column for each of those links


class Overlaps:
    def __init__(self, links: Sequence[Indices], airtime_per_bps: Sequence[Floats]) -> None:
        self._links = links
        self._host = np.repeat(np.arange(len(links)), [each.size for each in links])
        self._link, self._airtime_per_bps = np.concatenate(links), np.concatenate(airtime_per_bps)
        self._known: dict[int, Overlap] = {}
        self._kept = 0

    def of(self, host: int) -> Overlap:
        if (known := self._known.get(host)) is not None:
            return known
        links, column = self._links[host], np.full(len(self._links), -1)
        column[links] = np.arange(links.size)
        shared = np.flatnonzero(column[self._link] >= 0)
        hosts, row = np.unique(self._host[shared], return_inverse=True)
        table = np.zeros((hosts.size, links.size))
        table[row, column[self._link[shared]]] = self._airtime_per_bps[shared]
        self._kept += table.size
        if self._kept > _MOST_KEPT:
            self._known, self._kept = {}, table.size
        found = self._known[host] = Overlap(hosts.tolist(), table)
        return found
