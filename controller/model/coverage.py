"""Which nodes sense a place."""

import itertools
from collections.abc import Iterable

import numpy as np

from controller.model.arrays import Floats, Indices
from controller.model.grid import Grid, blocks, distances_m

_USUAL_SHARE = 0.97  # of the nodes; a few with a long range must not make every cell large
_MOST_PAIRS = 10_000_000  # of a place and a node, whose results are held at once


class Coverage:
    def __init__(self, places: Floats, range_m: Floats) -> None:
        """A node with a negative range senses nothing."""
        usual_m = np.sort(range_m).item(int(_USUAL_SHARE * len(range_m)))
        self._grid = Grid(places, usual_m, wide=range_m > usual_m)
        self._nodes = np.vstack([places.T, range_m])
        self._x, self._y, self._range_m = self._nodes

    def each(self, places: Floats) -> Iterable[Indices]:
        """For each place, the nodes in site order."""
        step = _MOST_PAIRS // self._grid.most_near
        if len(places) <= step:
            return self._of(places)
        parts = (places[start : start + step] for start in range(0, len(places), step))
        return itertools.chain.from_iterable(map(self._of, parts))

    def mean_near(self) -> float:
        """How many nodes are looked at for a place, where the nodes stand."""
        return self._grid.mean_near()

    def _of(self, places: Floats) -> list[Indices]:
        if self._grid.is_one_cell:  # each decision on a small site comes this way
            apart_m = np.sqrt((self._x - places[:, :1]) ** 2 + (self._y - places[:, 1:]) ** 2)
            return [row.nonzero()[0] for row in apart_m <= self._range_m]
        found: dict[int, Indices] = {}
        for group, near in self._grid.groups(places):
            nodes = self._nodes.take(near, axis=1)
            for rows in blocks(group, near.size):
                in_range = distances_m(nodes[:2], places[rows].T[:, :, None]) <= nodes[2]
                for row, senses in zip(rows.tolist(), in_range, strict=True):
                    found[row] = near.take(senses.nonzero()[0])
        return [found[row] for row in range(len(places))]
