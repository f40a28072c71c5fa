"""OR-Tools, set up for a few long solves, where the online strategies need many short ones."""

from controller.errors import VsnError
from controller.strategies import solver
from controller.strategies.base import StrategyError
from controller.strategies.linear import LinearProgram, Solution, Status

# The tolerances are tight because the ledger forgives a battery nothing.
_LINEAR = "GLOP_LINEAR_PROGRAMMING", ""
_MIXED = "SCIP_MIXED_INTEGER_PROGRAMMING", "numerics/feastol = 1e-9\nmisc/catchctrlc = FALSE\n"
_INTEGER = (
    "SAT_INTEGER_PROGRAMMING",
    "num_workers: 1 linearization_level: 2 mip_wanted_precision: 1e-8 catch_sigint_signal: false",
)


def solve(program: LinearProgram, time_limit_s: float) -> Solution | None:
    """None if there is no solution by the time limit."""
    try:
        wrapper, messages = solver.load()
    except StrategyError as error:
        raise VsnError(f"global and the bound need a solver: {error}") from None
    if time_limit_s <= 0:
        return None
    kind, settings = (
        _INTEGER if all(program.integer) else _MIXED if any(program.integer) else _LINEAR
    )
    request = messages.MPModelRequest(
        solver_type=kind,
        solver_time_limit_seconds=time_limit_s,
        solver_specific_parameters=settings,
    )
    solver.fill_model(request.model, program)
    reply = messages.MPSolutionResponse()
    wrapper.Solver.SolveWithProto(request, reply)
    if reply.status not in (messages.MPSOLVER_OPTIMAL, messages.MPSOLVER_FEASIBLE):
        return None
    status = Status.OPTIMAL if reply.status == messages.MPSOLVER_OPTIMAL else Status.FEASIBLE
    values = list(reply.variable_value)
    return Solution(status, values, reply.objective_value, reply.best_objective_bound)
