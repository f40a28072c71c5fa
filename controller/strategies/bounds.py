"""What a set of choices can score at best, and which of them cannot reach a given score."""

import math
from typing import NamedTuple

import numpy as np

from controller.model.arrays import Floats, Mask
from controller.model.draft import SLACK
from controller.strategies.choices import Choices


class Bounds(NamedTuple):
    """Every placement that is of interest keeps to the allowed choices, and within these."""

    allowed: Mask
    floor_j: float  # of the lowest battery
    ceiling_j: float


def _bottlenecks_j(choices: Choices) -> Floats:
    """For each choice, the lowest battery on its route if it had the site to itself."""
    energy, lowest_j = choices.energy, np.full(choices.host.size, choices.held_j.min())
    np.minimum.at(lowest_j, energy.choice, choices.held_j[energy.row] - choices.alone_j(energy))
    return lowest_j


def narrow(choices: Choices, score: float = -math.inf) -> Bounds | None:
    """Bounds on the placements that reach `score`, or None when there provably are none."""
    allowed, bottleneck_j = choices.fitting, _bottlenecks_j(choices)
    while choices.serve_every_point(allowed):
        highest_j = np.full(len(choices.points), -np.inf)
        np.maximum.at(highest_j, choices.point[allowed], bottleneck_j[allowed])
        ceiling_j = float(highest_j.min())

        cost_j = _least_costs_j(choices, allowed)
        cheapest_j = np.full(len(choices.points), np.inf)
        np.minimum.at(cheapest_j, choices.point[allowed], cost_j[allowed])
        mean_part = choices.offset - choices.spent_weight * float(cheapest_j.sum())
        best = mean_part - choices.spent_weight * (cost_j - cheapest_j[choices.point])
        floor_j = -math.inf
        if choices.lowest_weight:
            best += choices.lowest_weight * np.minimum(bottleneck_j, ceiling_j)
            needed_j = (score - mean_part) / choices.lowest_weight
            floor_j = min(max(needed_j, float(choices.least_j.min())), ceiling_j)

        promising = allowed & (best >= score) & ~_crowded_out(choices, allowed, floor_j)
        if np.array_equal(promising, allowed):
            return Bounds(allowed, floor_j, ceiling_j)
        allowed = promising
    return None


def _least_costs_j(choices: Choices, allowed: Mask) -> Floats:
    """Each choice's joules, with the waking of a node split among all who might need it."""
    energy, size = choices.energy.where(allowed[choices.energy.choice]), choices.held_j.size
    sharers = choices.most(energy._replace(amount=np.ones(energy.row.size)), size)
    joules = energy.amount + (choices.alone_j(energy) - energy.amount) / sharers[energy.row]
    return np.bincount(energy.choice, joules, allowed.size).astype(float)


def _crowded_out(choices: Choices, allowed: Mask, floor_j: float) -> Mask:
    """The choices for which the points that have only one choice left leave no room."""
    count = np.bincount(choices.point[allowed], minlength=len(choices.points))
    forced = allowed & (count == 1)[choices.point]
    room_j = choices.spendable_j - choices.wake_j
    if floor_j > -math.inf:
        room_j = np.minimum(room_j, choices.held_j - choices.wake_j - floor_j)
    crowded = np.zeros(allowed.size, dtype=bool)
    for uses, room in ((choices.energy, room_j), (choices.budgets, choices.free)):
        taken = uses.amount * forced[uses.choice]
        others = np.bincount(uses.row, taken, room.size)[uses.row] - taken
        crowded[uses.choice[others + uses.amount > room[uses.row] + SLACK]] = True
    return crowded
