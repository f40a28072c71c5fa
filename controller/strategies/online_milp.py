"""The paper's online MILP (section 5): place the new request and every running point anew.

Routes are fixed, so each flow is a linear function of the assignment. That leaves one binary
per point and candidate host, and needs neither the paper's flow variables nor its big-M rows.

A local search goes first, and the solver is only asked for a placement that beats it by more
than the gap. Most hosts cannot be part of one, and often some point has no host that can.
"""

import contextlib
import math
import time

from controller.model.draft import Draft, Placement
from controller.strategies import solver
from controller.strategies.base import Refusal, Strategy, StrategyError
from controller.strategies.bounds import narrow
from controller.strategies.choices import Choices, Objective
from controller.strategies.formulation import Formulation
from controller.strategies.greedy import Greedy
from controller.strategies.linear import LinearProgram, OutOfTimeError, Solver, Status
from controller.strategies.local_search import search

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
        """With all running points, it keeps clear of what is booked until the last of them ends.

        That is more than needed, so if it finds no room it tries the request alone.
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
        self._solve(LinearProgram(), _left_s(deadline))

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
                solution = self._solve(model.program, _left_s(deadline))
                if solution.status is not Status.INFEASIBLE:
                    chosen = model.chosen(solution.values)
            except OutOfTimeError:
                if chosen is None:
                    raise
        return Refusal() if chosen is None else choices.placement(chosen)


def _left_s(deadline: float) -> float:
    if (left_s := deadline - time.perf_counter()) <= 0:
        raise OutOfTimeError("the time limit passed before the solver could start")
    return left_s
