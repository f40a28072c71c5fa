"""The check-ins of nodes that go down: when they are, how long they last, and what they cost.

They fall on the multiples of their period in site time, so nodes with one period come up together.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from controller.model.site import Node

# How long a check-in lasts, so that a node has joined: with its own connection, and by radio.
_WINDOW_S, _RADIO_WINDOW_S = 20, 60
_LONGEST_WINDOW_SHARE = 0.2  # of the period
_CLOCK_DRIFT = 1e-4  # between two crystals, at most


class Schedule(NamedTuple):
    period_s: float
    window_s: float

    def next_s(self, after_s: float) -> float:
        """The time of the first check-in after this one."""
        return (math.floor(after_s / self.period_s + 1e-9) + 1) * self.period_s


def schedule_of(period_s: float, *, on_radio: bool) -> Schedule:
    joining_s = min(_RADIO_WINDOW_S if on_radio else _WINDOW_S, _LONGEST_WINDOW_SHARE * period_s)
    return Schedule(period_s, joining_s + _CLOCK_DRIFT * period_s)


def schedules(nodes: Sequence[Node]) -> dict[str, Schedule]:
    """By id, of the nodes that go down. On the radio, all follow the shortest `check_in_s`."""
    sleepers = [node for node in nodes if node.goes_down]
    mesh_s = min((node.check_in_s for node in sleepers if node.on_radio), default=0)
    return {
        node.id: schedule_of(mesh_s if node.on_radio else node.check_in_s, on_radio=node.on_radio)
        for node in sleepers
    }


def resting_w(node: Node, schedule: Schedule | None) -> float:
    """A node's mean power with no lease, by the site file. That includes its check-ins."""
    if schedule is None:
        return node.sleep_w
    check_in_j = node.wake_j + max(node.idle_w - node.sleep_w, 0) * schedule.window_s
    return node.sleep_w + check_in_j / schedule.period_s
