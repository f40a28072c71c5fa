"""Which nodes sense a place."""

from collections.abc import Iterator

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

    def each(self, places: Floats) -> Iterator[Indices]:
        """For each place, the nodes in site order."""
        step = _MOST_PAIRS // self._grid.most_near
        for start in range(0, len(places), step):
            yield from self._of(places[start : start + step])

    def mean_near(self) -> float:
        """How many nodes are looked at for a place, where the nodes stand."""
        return self._grid.mean_near()

    def _of(self, places: Floats) -> list[Indices]:
        found: dict[int, Indices] = {}
        for group, near in self._grid.groups(places):
            nodes = self._nodes.take(near, axis=1)
            for rows in blocks(group, near.size):
                in_range = distances_m(nodes[:2], places[rows].T[:, :, None]) <= nodes[2]
                for row, senses in zip(rows.tolist(), in_range, strict=True):
                    found[row] = near.take(senses.nonzero()[0])
        return [found[row] for row in range(len(places))]
