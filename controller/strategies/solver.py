"""OR-Tools, imported on first use: it is large, and 32-bit boards do not have it."""

from typing import Any

from controller.strategies.base import StrategyError
from controller.strategies.linear import LinearProgram, OutOfTimeError, Solution, Status

RELATIVE_GAP = 1e-4
# SCIP's feasibility tolerance is relative. Its default would overdraw a battery by 0.03 J.
_SETTINGS = f"limits/gap = {RELATIVE_GAP}\nnumerics/feastol = 1e-8\nmisc/catchctrlc = FALSE\n"
_LEAN_SETTINGS = "separating/maxroundsroot = 0\nseparating/maxrounds = 0\n"


def load() -> tuple[Any, Any]:
    """The solver's wrapper and its message types."""
    try:
        from ortools.linear_solver import linear_solver_pb2, pywraplp
    except ImportError as error:
        raise StrategyError(f"OR-Tools is not available ({error})") from error
    return pywraplp, linear_solver_pb2


def solve(program: LinearProgram, time_limit_s: float) -> Solution:
    wrapper, messages = load()
    if not (program.objective or program.rows):
        return Solution(Status.OPTIMAL, [], program.offset, program.offset)
    request = messages.MPModelRequest(
        solver_type=messages.MPModelRequest.SCIP_MIXED_INTEGER_PROGRAMMING,
        solver_time_limit_seconds=time_limit_s,
        solver_specific_parameters=_SETTINGS + (_LEAN_SETTINGS if program.lean else ""),
    )
    _fill(request.model, program)
    reply = messages.MPSolutionResponse()
    try:
        wrapper.Solver.SolveWithProto(request, reply)
    except Exception as error:
        raise StrategyError(f"the solver failed: {error}") from error

    if reply.status == messages.MPSOLVER_INFEASIBLE:
        return Solution(Status.INFEASIBLE)
    if reply.status == messages.MPSOLVER_NOT_SOLVED:
        raise OutOfTimeError("the solver reached its time limit with no answer")
    if reply.status not in (messages.MPSOLVER_OPTIMAL, messages.MPSOLVER_FEASIBLE):
        status = messages.MPSolverResponseStatus.Name(reply.status)
        raise StrategyError(f"the solver failed: {status} {reply.status_str}".strip())
    return Solution(
        Status.OPTIMAL if reply.status == messages.MPSOLVER_OPTIMAL else Status.FEASIBLE,
        list(reply.variable_value),
        reply.objective_value,
        reply.best_objective_bound,
    )


def _fill(model: Any, program: LinearProgram) -> None:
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
