"""OR-Tools, set up for a few long solves, where the online strategies need many short ones."""

from controller.errors import VsnError
from controller.strategies import solver
from controller.strategies.base import StrategyError
from controller.strategies.linear import LinearProgram, Solution, Status

# SCIP's feasibility tolerance is relative, and the ledger forgives a battery nothing.
_SETTINGS = "numerics/feastol = 1e-9\nmisc/catchctrlc = FALSE\n"


def solve(program: LinearProgram, time_limit_s: float) -> Solution | None:
    """None if there is no solution by the time limit."""
    try:
        wrapper, messages = solver.load()
    except StrategyError as error:
        raise VsnError(f"global and the bound need a solver: {error}") from None
    if time_limit_s <= 0:
        return None
    request = messages.MPModelRequest(solver_time_limit_seconds=time_limit_s)
    if any(program.integer):
        request.solver_type = request.SCIP_MIXED_INTEGER_PROGRAMMING
        request.solver_specific_parameters = _SETTINGS
    else:
        request.solver_type = request.GLOP_LINEAR_PROGRAMMING
    solver._fill(request.model, program)
    reply = messages.MPSolutionResponse()
    wrapper.Solver.SolveWithProto(request, reply)
    if reply.status not in (messages.MPSOLVER_OPTIMAL, messages.MPSOLVER_FEASIBLE):
        return None
    status = Status.OPTIMAL if reply.status == messages.MPSOLVER_OPTIMAL else Status.FEASIBLE
    values = list(reply.variable_value)
    return Solution(status, values, reply.objective_value, reply.best_objective_bound)
