"""Mixed-integer programs, and their solution with OR-Tools.

A program is plain lists, so it can be sent to another process. OR-Tools is imported on first use:
it is large, and 32-bit boards do not have it.
"""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from controller.optional import OR_TOOLS
from controller.strategies.base import StrategyError

Terms = dict[int, float]  # coefficients, by variable


class Backend(Enum):
    """The online MILP needs CP-SAT: the others can miss its optimum, which has very fine steps.

    They are also slower on it. With OR-Tools 9.15 and 18 to 108 nodes, HiGHS took about twice as
    long, SCIP four times and CBC five times.
    """

    SCIP = auto()  # for any program
    CP_SAT = auto()  # quick to start; only for a program whose variables are all bounded integers


@dataclass
class Row:
    terms: Mapping[int, float]
    lower: float
    upper: float


@dataclass
class LinearProgram:
    """Maximise `offset + objective . x`."""

    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    integer: list[bool] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)
    offset: float = 0.0
    rows: list[Row] = field(default_factory=list)
    hint: dict[int, float] = field(default_factory=dict)  # a known solution, to start from
    backend: Backend = Backend.SCIP

    def variable(self, lower: float = 0, upper: float = math.inf, *, integer: bool = False) -> int:
        self.lower.append(lower)
        self.upper.append(upper)
        self.integer.append(integer)
        self.objective.append(0.0)
        return len(self.lower) - 1

    def binary(self) -> int:
        return self.variable(0, 1, integer=True)

    def at_most(self, terms: Mapping[int, float], limit: float) -> None:
        self.rows.append(Row(terms, -math.inf, limit))

    def exactly(self, terms: Mapping[int, float], total: float) -> None:
        self.rows.append(Row(terms, total, total))


class SolveStatus(Enum):
    OPTIMAL = auto()
    FEASIBLE = auto()  # the best found when time ran out
    INFEASIBLE = auto()


@dataclass(frozen=True)
class Solution:
    status: SolveStatus
    values: list[float] = field(default_factory=list)
    objective: float = math.nan
    bound: float = math.nan


class OutOfTimeError(StrategyError):
    """The solver stopped at its time limit, with neither a solution nor a proof."""


# Takes a time limit in seconds. Raises StrategyError when it has neither solution nor proof.
Solver = Callable[[LinearProgram, float], Solution]


def time_left_s(deadline: float) -> float:
    """The time until a deadline on `time.perf_counter`. Raises if it has passed."""
    if (left_s := deadline - time.perf_counter()) <= 0:
        raise OutOfTimeError("the time limit passed before the solver could start")
    return left_s


RELATIVE_GAP = 1e-4
ABSOLUTE_GAP = 1e-5  # for an objective near zero
_SETTINGS = {  # the solver type, then its parameters
    Backend.SCIP: (
        "SCIP_MIXED_INTEGER_PROGRAMMING",
        f"limits/gap = {RELATIVE_GAP}",
        "numerics/feastol = 1e-8",  # relative: the default would overdraw a battery by 0.03 J
        "misc/catchctrlc = FALSE",
    ),
    Backend.CP_SAT: (
        "SAT_INTEGER_PROGRAMMING",
        f"relative_gap_limit: {RELATIVE_GAP}",
        f"absolute_gap_limit: {ABSOLUTE_GAP}",
        "num_workers: 1",  # the same answer on every run
        "catch_sigint_signal: false",
        # Rows are scaled to integers. Their rounding must stay within the ledger's slack.
        "mip_wanted_precision: 1e-8",
        "mip_max_bound: 1e12",
        # On programs that are pruned and tight already, these cost more than they save.
        "cp_model_presolve: false",
        "cp_model_probing_level: 0",
        "symmetry_level: 0",
        "cut_level: 0",
        "use_sat_inprocessing: false",
        # Every row in the relaxation, from the start: most solves end at the root.
        "linearization_level: 2",
        "add_lp_constraints_lazily: false",
    ),
}


def load() -> tuple[Any, Any]:
    """Import OR-Tools. Returns the solver's wrapper and its message types."""
    try:
        from ortools.linear_solver import linear_solver_pb2, pywraplp
    except ImportError as error:
        raise StrategyError(f"OR-Tools is not available ({error}); {OR_TOOLS.advice()}") from error
    return pywraplp, linear_solver_pb2


def solve(program: LinearProgram, time_limit_s: float) -> Solution:
    """Solve one of the many small programs of the online strategies."""
    load()
    if not (program.objective or program.rows):  # the caller only asks whether there is a solver
        return Solution(SolveStatus.OPTIMAL, [], program.offset, program.offset)
    try:
        return solve_with(program, time_limit_s, *_SETTINGS[program.backend])
    except StrategyError:
        raise
    except Exception as error:
        raise StrategyError(f"the solver failed: {error}") from error


def solve_with(program: LinearProgram, time_limit_s: float, kind: str, *settings: str) -> Solution:
    """Solve with a given OR-Tools solver type and its parameters."""
    wrapper, messages = load()
    request = messages.MPModelRequest(
        solver_type=kind,
        solver_time_limit_seconds=time_limit_s,
        solver_specific_parameters="\n".join(settings),
    )
    _fill_model(request.model, program)
    reply = messages.MPSolutionResponse()
    wrapper.Solver.SolveWithProto(request, reply)
    if reply.status == messages.MPSOLVER_INFEASIBLE:
        return Solution(SolveStatus.INFEASIBLE)
    if reply.status == messages.MPSOLVER_NOT_SOLVED:
        raise OutOfTimeError("the solver reached its time limit with no answer")
    if reply.status not in (messages.MPSOLVER_OPTIMAL, messages.MPSOLVER_FEASIBLE):
        status = messages.MPSolverResponseStatus.Name(reply.status)
        raise StrategyError(f"the solver failed: {status} {reply.status_str}".strip())
    return Solution(
        SolveStatus.OPTIMAL if reply.status == messages.MPSOLVER_OPTIMAL else SolveStatus.FEASIBLE,
        list(reply.variable_value),
        reply.objective_value,
        reply.best_objective_bound,
    )


def _fill_model(model: Any, program: LinearProgram) -> None:
    model.maximize = True
    model.objective_offset = program.offset
    columns = zip(program.lower, program.upper, program.integer, program.objective, strict=True)
    for lower, upper, integer, weight in columns:
        model.variable.add(
            lower_bound=lower, upper_bound=upper, is_integer=integer, objective_coefficient=weight
        )
    for row in program.rows:
        model.constraint.add(
            lower_bound=row.lower,
            upper_bound=row.upper,
            var_index=row.terms.keys(),
            coefficient=row.terms.values(),
        )
    if program.hint:
        model.solution_hint.var_index.extend(program.hint.keys())
        model.solution_hint.var_value.extend(program.hint.values())
