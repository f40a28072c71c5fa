"""What stands near a place, found without looking at the whole site."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from controller.model.arrays import Floats, Indices, Mask

Cell = tuple[int, int]

_FEWEST = 256  # for fewer items, one look at all is quicker than finding the right ones
_LEAST_PER_CELL = 8  # on average; each look at a cell has its overhead
_MOST_WIDE_SHARE = 0.05
_BLOCK = 32_768  # pairs that are compared at once; this many stay in the processor's cache
_STEPS = tuple(itertools.product((-1, 0, 1), repeat=2))


class Grid:
    """Items in square cells. All within `reach_m` of a place are in the nine cells around it.

    Places are rows that begin with x and y. `wide` items reach further, and are near every place.
    """

    def __init__(self, places: Floats, reach_m: float, wide: Mask | None = None) -> None:
        size = len(places)
        self._wide = np.flatnonzero([] if wide is None else wide)
        self.is_one_cell = size < _FEWEST or self._wide.size > _MOST_WIDE_SHARE * size
        # A little more than the reach, so that rounding never puts a neighbour two cells away.
        self._side_m = math.inf if self.is_one_cell else 1.001 * max(reach_m, 0.01)
        cells = {self.cell(x, y) for x, y in places[:, :2].tolist()}
        while len(cells) > max(size / _LEAST_PER_CELL, len(_STEPS)):
            self._side_m, cells = 2 * self._side_m, {(x // 2, y // 2) for x, y in cells}
        self._members = self._grouped(places)
        fullest = max((each.size for each in self._members.values()), default=0)
        self.most_near = min(len(_STEPS) * fullest + self._wide.size, size)
        self._near: dict[Cell, Indices] = {}

    def cell(self, x: float, y: float) -> Cell:
        return math.floor(x / self._side_m), math.floor(y / self._side_m)

    def near(self, cell: Cell) -> Indices:
        """In ascending order. Some are further away than the reach."""
        if (found := self._near.get(cell)) is None:
            around = ((cell[0] + across, cell[1] + up) for across, up in _STEPS)
            members = [self._members[each] for each in around if each in self._members]
            if not members:  # there is no end of such cells, so they are not kept
                return self._wide
            found = self._near[cell] = np.unique(np.concatenate([self._wide, *members]))
        return found

    def groups(self, places: Floats) -> Iterator[tuple[Indices, Indices]]:
        """The places of each cell, by their rows, with the items near them."""
        for cell, rows in self._grouped(places).items():
            yield rows, self.near(cell)

    def mean_near(self) -> float:
        """How many items are near each one."""
        pairs = sum(own.size * self.near(cell).size for cell, own in self._members.items())
        return pairs / sum(own.size for own in self._members.values())

    def _grouped(self, places: Floats) -> dict[Cell, Indices]:
        if self.is_one_cell:
            return {(0, 0): np.arange(len(places))}
        rows: dict[Cell, list[int]] = {}
        for row, (x, y) in enumerate(places[:, :2].tolist()):
            rows.setdefault(self.cell(x, y), []).append(row)
        return {cell: np.array(each, dtype=np.intp) for cell, each in rows.items()}


def blocks(rows: Indices, columns: int) -> Iterator[Indices]:
    """These rows, in parts of a size that is quick to compare with so many columns."""
    step = max(_BLOCK // max(columns, 1), 1)
    return (rows[start : start + step] for start in range(0, len(rows), step))


def distances_m(places: Floats, origins: Floats) -> Floats:
    """Both hold x, y and any z along their first axis; their other axes are broadcast."""
    total: Floats = places[0] - origins[0]
    total *= total
    for axis in range(1, len(places)):
        apart = places[axis] - origins[axis]
        apart *= apart
        total += apart
    return np.sqrt(total, out=total)
