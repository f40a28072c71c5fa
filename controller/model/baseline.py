"""What each node's battery gives for the board alone: awake with nothing to do, and asleep.

A `Network` has the site file's figures. A `Ledger` starts from those, and the service replaces
them with what the nodes' readings show. Strategies read the ledger's.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from controller.model.check_ins import Schedule, resting_w
from controller.model.site import Node


class Draw(NamedTuple):
    """One node's baseline power."""

    idle_w: float
    sleep_w: float  # on a node that goes down, with its check-ins


class Learned(NamedTuple):
    """What a node's readings have shown. None leaves the site file's figure."""

    idle_w: float | None = None
    sleep_w: float | None = None
    margin_j: float = 0.0  # the gauge's noise: this much of the charge is promised to no request
    stays_up: bool = False  # it has check-ins, but reports that it cannot go down


class Baseline:
    """The draw of all nodes, by node. It is 0 on mains, and never edited: ledgers share it."""

    def __init__(
        self, nodes: Sequence[Node], index: Mapping[str, int], schedules: Mapping[str, Schedule]
    ) -> None:
        self._nodes, self._index, self._schedules = nodes, index, schedules
        self.learned: Mapping[str, Learned] = {}  # by id, also of nodes that have left the site
        self.idle_w = np.array([node.idle_w * node.on_battery for node in nodes], dtype=float)
        self.sleep_w = np.array(
            [self.by_file(n).sleep_w * n.on_battery for n in nodes], dtype=float
        )
        self.margin_j = np.zeros(len(nodes))
        self.is_drawn = bool(self.idle_w.any() or self.sleep_w.any())

    def of(self, node: int) -> Draw:
        return Draw(self.idle_w.item(node), self.sleep_w.item(node))

    def by_file(self, node: Node) -> Draw:
        return Draw(node.idle_w, resting_w(node, self._schedules.get(node.id)))

    def learning(self, news: Mapping[str, Learned]) -> Self:
        """Return a copy with new figures for these nodes."""
        new = copy.copy(self)
        new.learned = {**self.learned, **news}
        new.idle_w, new.sleep_w = self.idle_w.copy(), self.sleep_w.copy()
        new.margin_j = self.margin_j.copy()
        for name, (idle_w, sleep_w, margin_j, stays_up) in news.items():
            number = self._index.get(name)
            if number is not None and (node := self._nodes[number]).on_battery:
                new.idle_w[number] = node.idle_w if idle_w is None else idle_w
                new.sleep_w[number] = self.by_file(node).sleep_w if sleep_w is None else sleep_w
                if stays_up and node.goes_down:
                    new.sleep_w[number] = new.idle_w[number]
                new.margin_j[number] = margin_j
        new.is_drawn = bool(new.idle_w.any() or new.sleep_w.any())
        return new
