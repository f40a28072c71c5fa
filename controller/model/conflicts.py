"""Which links of a tree cannot send at the same time. A link is named by its sender.

By path loss, that is where one's receiver is in range of the other's sender. Where links are
measured, it is where one's sender hears either end of the other, or is heard by it, however
weakly. Links with a node in common always conflict, and so a link does with itself.
"""

import numpy as np

from controller.model.arrays import Floats, Indices
from controller.model.grid import Cell, Grid, distances_m
from controller.model.links import Links
from controller.model.routing import Forest


class Conflicts:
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
        """In site order."""
        if not self._is_measured[sender]:
            return self._by_path_loss(sender)
        receiver = self._parent.item(sender)
        near = np.zeros(self._links.size, dtype=bool)
        near[self._links.in_earshot(sender)] = near[sender] = near[receiver] = True
        found = near | near.take(self._parent)
        found[self._links.in_earshot(receiver)] = True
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
        rivals: Indices = senders.take(found.nonzero()[0])
        return rivals

    def _candidates(self, sender: int) -> tuple[Indices, Indices, Floats, Floats, Floats]:
        x, y, _ = self._links.positions[sender].tolist()
        cell = None if self._is_wide[sender] else self._grid.cell(x, y)
        if (found := self._nearby.get(cell)) is None:
            senders = self._senders if cell is None else self._senders[self._grid.near(cell)]
            receivers = self._parent[senders]
            ends = self._links.axes.take(senders, axis=1), self._links.axes.take(receivers, axis=1)
            found = self._nearby[cell] = senders, receivers, *ends, self._jams_m[senders]
        return found
