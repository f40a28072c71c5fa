"""The paper's online MILP (section 5): place the new request and every running point anew.

Routes are fixed, so each flow is a linear function of the assignment. That leaves one binary
per point and candidate host, and needs neither the paper's flow variables nor its big-M rows.

A local search goes first, and the solver is only asked for a placement that beats it by more
than the gap. Most hosts cannot be part of one, and often some point has no host that can.
"""

import contextlib
import math
import time
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from controller.model.draft import SLACK, Draft, Placement
from controller.strategies import solver
from controller.strategies.base import Refusal, Strategy, StrategyError
from controller.strategies.choices import Bounds, Choices, Objective, Uses, narrow
from controller.strategies.greedy import Greedy
from controller.strategies.local_search import search
from controller.strategies.solver import (
    Backend,
    LinearProgram,
    OutOfTimeError,
    Solver,
    SolveStatus,
    Terms,
    time_left_s,
)

OBJECTIVES = {
    "only-restrictions": Objective(0, 0),
    "total": Objective(0, 1),
    "max-min": Objective(1, 0),
    "mixed": Objective(1, 1),
}

# When each step must end, as a share of the time limit. The rest is for the solver's overrun,
# the ledger's check, and the greedy if it comes to that.
_SEARCH_SHARE = 0.4
_SOLVER_SHARE = 0.85

_DROP_BITS = 28  # CP-SAT takes only integers, so the lowest battery is counted in 2**28 steps
_ROUNDING = SLACK / 2  # a budget that is filled exactly must not look overdrawn


class OnlineMilp(Strategy):
    def __init__(self, name: str, time_limit_s: float, solve: Solver = solver.solve) -> None:
        self.name = name
        self._time_limit_s = time_limit_s
        self._solve = solve
        if solve is solver.solve:
            # The import is no part of the first decision. Each decision reports a failure.
            with contextlib.suppress(StrategyError):
                solver.load()

    def quick(self) -> Strategy:
        return Greedy()

    def place(self, draft: Draft, name: str) -> Placement | Refusal:
        """Place the request, and every running point anew.

        That keeps clear of all that is booked until the last running point ends, which is more than
        is needed. So if it finds no room, it tries the request alone.
        """
        started, ledger = time.perf_counter(), draft.ledger
        lease = ledger.leases[name]
        if lease.start_s <= ledger.now_s and not lease.request.exclusive:
            if not (ledger.ahead or ledger.closures):
                return self._best(draft, name, started, alone=False)
            answer = self._best(draft.copy(), name, started, alone=False)
            if not isinstance(answer, Refusal):
                return answer
        return self._best(draft, name, started, alone=True)

    def _best(self, draft: Draft, name: str, started: float, alone: bool) -> Placement | Refusal:
        objective = OBJECTIVES[self.name]
        deadline = started + _SOLVER_SHARE * self._time_limit_s
        # A missing solver must show on every decision, and not just on the hard ones.
        self._solve(LinearProgram(), time_left_s(deadline))

        choices = Choices(draft, name, objective, alone)
        bounds, chosen, to_beat = narrow(choices), None, -math.inf
        if bounds and any(objective):
            search_deadline = started + _SEARCH_SHARE * self._time_limit_s
            if incumbent := search(choices, bounds.ceiling_j, search_deadline):
                chosen, score = incumbent
                to_beat = score + max(solver.RELATIVE_GAP * abs(score), solver.ABSOLUTE_GAP)
                bounds = narrow(choices, to_beat)
        if bounds:
            try:
                model = Formulation(choices, bounds, to_beat, deadline)
                solution = self._solve(model.program, time_left_s(deadline))
                if solution.status is not SolveStatus.INFEASIBLE:
                    chosen = model.chosen(solution.values)
            except OutOfTimeError:
                if chosen is None:
                    raise
        return Refusal() if chosen is None else choices.placement(chosen)


class Formulation:
    """The MILP for placements that score `least_score` or more. Its first variables are choices."""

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

    def _rows(self, uses: Uses) -> Iterator[tuple[int, Terms]]:
        uses = uses.where(np.argsort(uses.row, kind="stable"))
        rows, starts = np.unique(uses.row, return_index=True)
        variables, amounts = self._variable[uses.choice].tolist(), uses.amount.tolist()
        edges = [*starts.tolist(), len(variables)]
        for row, start, end in zip(rows.tolist(), edges, edges[1:], strict=False):
            time_left_s(self._deadline)
            yield row, dict(zip(variables[start:end], amounts[start:end], strict=True))

    def _limit_budgets(self) -> None:
        """Add the budget rows, omitting any that another implies, as most airtime rows are."""
        free = self._choices.free.tolist()
        rows = self._rows(self._choices.binding_budgets(self._bounds.allowed))
        kept: defaultdict[int, list[tuple[Terms, float]]] = defaultdict(list)  # by variable
        for row, terms in sorted(rows, key=lambda each: -sum(each[1].values())):
            time_left_s(self._deadline)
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
        """Add how far the lowest battery ends below its ceiling, in steps finer than the gap."""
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
        terms = running | self._wake_and_idle(node, running)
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

    def _wake_and_idle(self, node: int, running: Terms) -> Terms:
        """Add waking and idling, which the points through `node` pay for together.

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
