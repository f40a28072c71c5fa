"""The online MILP's rows and columns, for the choices that the bounds have left."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from controller.model.draft import SLACK
from controller.strategies.bounds import Bounds, bottlenecks_j
from controller.strategies.choices import Choices, Uses
from controller.strategies.linear import LinearProgram

Terms = dict[int, float]


class Formulation:
    """The first variables are the allowed choices, in order."""

    def __init__(self, choices: Choices, bounds: Bounds, least_score: float = -math.inf) -> None:
        self.program = program = LinearProgram(offset=choices.offset, lean=True)
        self._choices, self._bounds = choices, bounds
        self._allowed = np.flatnonzero(bounds.allowed)
        self._variable = np.cumsum(bounds.allowed) - 1
        self._point: list[int] = choices.point[self._allowed].tolist()
        self._of_point: list[list[int]] = [[] for _ in choices.points]
        for point in self._point:
            self._of_point[point].append(program.binary())
        for variables in self._of_point:
            program.exactly(dict.fromkeys(variables, 1.0), 1)

        self._limit_budgets()
        self._lowest = None
        if choices.lowest_weight:
            self._lowest = program.variable(bounds.floor_j, bounds.ceiling_j)
            program.objective[self._lowest] = choices.lowest_weight
            self._cap_lowest_by_point(self._lowest)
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

    def _rows(self, uses: Uses) -> Iterator[tuple[int, Terms]]:
        uses = uses.where(np.argsort(uses.row, kind="stable"))
        rows, starts = np.unique(uses.row, return_index=True)
        variables, amounts = self._variable[uses.choice].tolist(), uses.amount.tolist()
        edges = [*starts.tolist(), len(variables)]
        for row, start, end in zip(rows.tolist(), edges, edges[1:], strict=False):
            yield row, dict(zip(variables[start:end], amounts[start:end], strict=True))

    def _limit_budgets(self) -> None:
        """Neighbouring links hear much the same senders, so most airtime rows imply another."""
        free = self._choices.free.tolist()
        rows = self._rows(self._choices.binding_budgets(self._bounds.allowed))
        kept: defaultdict[int, list[tuple[Terms, float]]] = defaultdict(list)  # by variable
        for row, terms in sorted(rows, key=lambda each: -sum(each[1].values())):
            limit = free[row]
            if any(
                other_limit <= limit + SLACK / 100 and _covers(other, terms)
                for other, other_limit in kept[next(iter(terms))]
            ):
                continue
            self.program.at_most(terms, limit)
            for variable in terms:
                kept[variable].append((terms, limit))

    def _cap_lowest_by_point(self, lowest: int) -> None:
        """The lowest battery is no higher than the bottleneck of any point's choice."""
        ceiling_j = self._bounds.ceiling_j
        drops_j = (ceiling_j - bottlenecks_j(self._choices)[self._allowed]).tolist()
        for variables in self._of_point:
            if terms := {each: drops_j[each] for each in variables if drops_j[each] > SLACK}:
                self.program.at_most({**terms, lowest: 1}, ceiling_j)

    def _add_battery(self, node: int, running: Terms, most_j: float) -> None:
        choices, program, bounds = self._choices, self.program, self._bounds
        terms = running | self._standing(node, running)
        for variable, joules in terms.items():
            program.objective[variable] -= choices.spent_weight * joules
        held_j, spendable_j = float(choices.held_j[node]), float(choices.spendable_j[node])
        room_j = min(spendable_j, held_j - bounds.floor_j)
        if most_j > spendable_j and held_j - bounds.floor_j > spendable_j:
            program.at_most(terms, spendable_j)
        if most_j > room_j:
            self._limit_count(running, room_j - choices.wake_j[node])
        if self._lowest is None or most_j <= (spare_j := held_j - bounds.ceiling_j):
            return
        program.at_most({**terms, self._lowest: 1}, held_j)
        # The relaxation would spread a point thinly over what each battery has above the ceiling.
        # A whole point takes all of that and more, and two points cannot both count on it.
        spare_j -= choices.wake_j[node]
        beyond = {each: joules - spare_j for each, joules in running.items() if joules > spare_j}
        if beyond and spare_j > 0:
            program.at_most({**beyond, self._lowest: 1}, bounds.ceiling_j)

    def _limit_count(self, running: Terms, room_j: float) -> None:
        """Of the choices that each take over half of a battery's room, at most one fits."""
        large = [each for each, joules in running.items() if joules > room_j / 2 + SLACK]
        if len({self._point[each] for each in large}) > 1:
            self.program.at_most(dict.fromkeys(large, 1.0), 1)

    def _standing(self, node: int, running: Terms) -> Terms:
        """Variables for waking and idling, which the points through `node` pay for together."""
        choices, program = self._choices, self.program
        by_point: defaultdict[int, list[int]] = defaultdict(list)
        for variable in running:
            by_point[self._point[variable]].append(variable)
        terms = {}
        if wake_j := float(choices.wake_j[node]):
            terms[wakes := program.binary()] = wake_j
            for users in by_point.values():
                program.at_most({**dict.fromkeys(users, 1.0), wakes: -1}, 0)
        if idle_w := float(choices.idle_w[node]):
            terms[awake_s := program.variable()] = idle_w
            for point, users in by_point.items():
                program.at_most({**dict.fromkeys(users, choices.left_s[point]), awake_s: -1}, 0)
        return terms


def _covers(larger: Terms, smaller: Terms) -> bool:
    return smaller.keys() <= larger.keys() and all(
        larger[variable] >= amount * (1 - 1e-12) for variable, amount in smaller.items()
    )
