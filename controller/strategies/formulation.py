"""The online MILP's rows and columns, for the choices that the bounds have left."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from controller.model.draft import SLACK
from controller.strategies.bounds import Bounds
from controller.strategies.choices import Choices, Uses
from controller.strategies.linear import Backend, LinearProgram, OutOfTimeError

Terms = dict[int, float]

_DROP_BITS = 28
_ROUNDING = SLACK / 2  # a budget that is filled exactly must not look overdrawn


class Formulation:
    """Its solutions score at least `least_score`. The first variables are the allowed choices."""

    def __init__(
        self, choices: Choices, bounds: Bounds, least_score: float, deadline: float
    ) -> None:
        self.program = program = LinearProgram(offset=choices.offset, backend=Backend.CP_SAT)
        self._choices, self._bounds, self._deadline = choices, bounds, deadline
        self._allowed = np.flatnonzero(bounds.allowed)
        self._variable = np.cumsum(bounds.allowed) - 1
        self._point: list[int] = choices.point[self._allowed].tolist()
        self._of_point: list[list[int]] = [[] for _ in choices.points]
        for point in self._point:
            self._of_point[point].append(program.binary())
        for variables in self._of_point:
            program.exactly(dict.fromkeys(variables, 1.0), 1)

        self._limit_budgets()
        self._drop: Terms = {}
        if choices.lowest_weight:
            self._add_drop()
        energy = choices.energy.where(bounds.allowed[choices.energy.choice])
        most_j = choices.most(energy._replace(amount=choices.alone_j(energy)), choices.held_j.size)
        for node, terms in self._rows(energy):
            self._add_battery(node, terms, most_j[node])
        if least_score > -math.inf:
            losses = {each: -weight for each, weight in enumerate(program.objective) if weight}
            program.at_most(losses, program.offset - least_score)

    def chosen(self, values: list[float]) -> list[int]:
        best = [max(variables, key=values.__getitem__) for variables in self._of_point]
        return [int(choice) for choice in self._allowed[best]]

    def _check_time(self) -> None:
        if time.perf_counter() > self._deadline:
            raise OutOfTimeError("the time limit passed before the solver could start")

    def _rows(self, uses: Uses) -> Iterator[tuple[int, Terms]]:
        uses = uses.where(np.argsort(uses.row, kind="stable"))
        rows, starts = np.unique(uses.row, return_index=True)
        variables, amounts = self._variable[uses.choice].tolist(), uses.amount.tolist()
        edges = [*starts.tolist(), len(variables)]
        for row, start, end in zip(rows.tolist(), edges, edges[1:], strict=False):
            self._check_time()
            yield row, dict(zip(variables[start:end], amounts[start:end], strict=True))

    def _limit_budgets(self) -> None:
        """Neighbouring links hear much the same senders, so most airtime rows imply another."""
        free = self._choices.free.tolist()
        rows = self._rows(self._choices.binding_budgets(self._bounds.allowed))
        kept: defaultdict[int, list[tuple[Terms, float]]] = defaultdict(list)  # by variable
        for row, terms in sorted(rows, key=lambda each: -sum(each[1].values())):
            self._check_time()
            limit = free[row]
            if any(
                other_limit <= limit + _ROUNDING / 10 and _covers(other, terms)
                for other, other_limit in kept[next(iter(terms))]
            ):
                continue
            self.program.at_most(terms, limit + _ROUNDING)
            for variable in terms:
                kept[variable].append((terms, limit))

    def _add_drop(self) -> None:
        """How far the lowest battery ends below its ceiling, in steps far finer than the gap."""
        choices, program, (_, floor_j, ceiling_j) = self._choices, self.program, self._bounds
        range_j = ceiling_j - floor_j
        # A power of two survives the solver's scaling without rounding.
        step_j = 2.0 ** (math.frexp(max(range_j, 1))[1] - _DROP_BITS)
        steps = program.variable(0, math.ceil(range_j / step_j) + 1, integer=True)
        program.offset += choices.lowest_weight * ceiling_j
        program.objective[steps] = -choices.lowest_weight * step_j
        self._drop = {steps: -step_j}

    def _add_battery(self, node: int, running: Terms, most_j: float) -> None:
        choices, program, bounds = self._choices, self.program, self._bounds
        terms = running | self._standing(node, running)
        for variable, joules in terms.items():
            program.objective[variable] -= choices.spent_weight * joules
        held_j, wake_j = float(choices.held_j[node]), float(choices.wake_j[node])
        room_j = min(float(choices.spendable_j[node]), held_j - bounds.floor_j) + _ROUNDING
        if most_j > room_j:
            program.at_most(terms, room_j)
        if not self._drop or most_j <= (spare_j := held_j - bounds.ceiling_j):
            return
        program.at_most(terms | self._drop, spare_j)
        # The relaxation would spread a point thinly over what each battery has above the ceiling.
        # A whole point takes all of that and more, and two points cannot both count on it.
        spare_j -= wake_j
        beyond = {each: joules - spare_j for each, joules in running.items() if joules > spare_j}
        if beyond and spare_j > 0:
            program.at_most(beyond | self._drop, 0)

    def _standing(self, node: int, running: Terms) -> Terms:
        """Waking and idling, which the points through `node` pay for together.

        Each binary keeps the node awake from the end of one of their leases to that of the next.
        """
        choices, program = self._choices, self.program
        wake_j, idle_w = float(choices.wake_j[node]), float(choices.idle_w[node])
        if not (wake_j or idle_w):
            return {}
        by_point: defaultdict[int, Terms] = defaultdict(dict)
        for variable in running:
            by_point[self._point[variable]][variable] = 1
        terms: Terms = {}
        awake, until_s = None, 0.0
        for point in sorted(by_point, key=choices.left_s.__getitem__):
            left_s = float(choices.left_s[point])
            if awake is None:
                awake = program.binary()
                terms[awake] = wake_j + idle_w * left_s
            elif idle_w and left_s > until_s:
                earlier, awake = awake, program.binary()
                terms[awake] = idle_w * (left_s - until_s)
                program.at_most({awake: 1, earlier: -1}, 0)
            until_s = left_s
            program.at_most(by_point[point] | {awake: -1}, 0)
        return terms


def _covers(larger: Terms, smaller: Terms) -> bool:
    return smaller.keys() <= larger.keys() and all(
        larger[variable] >= amount * (1 - 1e-12) for variable, amount in smaller.items()
    )
