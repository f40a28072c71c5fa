"""`global`: the best schedule found in the time, and how far from the optimum it can be."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from controller.admission.decision import Decision
from controller.admission.tally import Tally
from controller.model.network import Network
from controller.model.request import Arrival
from controller.simulation.offline import search, standing
from controller.simulation.offline.bound import upper_bound, whole
from controller.simulation.offline.program import Program, step_by_step
from controller.simulation.offline.schedule import played, recorded
from controller.simulation.offline.solver import solve
from controller.simulation.offline.timeline import Schedule, Timeline
from controller.simulation.replay import replay, trace_line
from controller.strategies.base import Strategy
from controller.strategies.catalog import make_strategy
from controller.strategies.names import StrategyName
from controller.strategies.priced.strategy import Priced

_SHARING_PART = 0.7  # of the time limit
# With more binaries the whole MILP takes gigabytes, and hours for its first LP.
_MOST_BINARIES = 100_000


@dataclass(frozen=True)
class Optimum:
    timeline: Timeline
    decisions: list[Decision]  # one for each step
    bound: int  # on any strategy, also one that moves points between steps
    is_optimal: bool  # no schedule admits more
    elapsed_ms: float

    def summary(self) -> dict[str, float]:
        """Every request is decided at once, so each has an equal share of the time."""
        offered = len(self.timeline.workload)
        tally = Tally(
            admitted=sum(decision.admitted for decision in self.decisions),
            migrations=sum(len(decision.moves) for decision in self.decisions),
            activations=sum(len(decision.woken) for decision in self.decisions),
            decision_ms=[self.elapsed_ms / offered] * offered,
        )
        return tally.summary() | {"bound": self.bound, "optimal": self.is_optimal}

    def trace(self) -> Iterable[dict[str, object]]:
        for step, decision in zip(self.timeline.steps, self.decisions, strict=True):
            line = trace_line(decision)
            if step.is_arrival:
                yield line
            elif decision.moves:
                del line["admitted"]
                yield {"departure": line.pop("request")} | line


class _Best:
    """The schedule that admits the most, of those that the ledger has passed."""

    def __init__(self, timeline: Timeline, bound: int) -> None:
        self.timeline = timeline
        self.bound = bound  # on schedules
        self.schedule: Schedule = {}
        self.decisions = played(timeline, {}) or []

    @property
    def is_optimal(self) -> bool:
        return len(self.schedule) >= self.bound

    def consider(self, schedules: Iterable[Schedule]) -> None:
        """Takes no more from `schedules` once the bound is met."""
        upcoming = iter(schedules)
        while not self.is_optimal and (schedule := next(upcoming, None)) is not None:
            if len(schedule) > len(self.schedule) and (passed := played(self.timeline, schedule)):
                self.schedule, self.decisions = schedule, passed


def optimise(network: Network, workload: Sequence[Arrival], time_limit_s: float) -> Optimum:
    """The LP bound and the online runs are never cut short, and do not count against the limit."""
    started = time.monotonic()
    timeline = Timeline(network, workload)
    standing.check_modelled(network, workload)
    bound = upper_bound(timeline)
    best = _Best(timeline, bound)

    # The quickest way to the bound comes first, and often makes the rest needless.
    now = time.monotonic()
    best.consider(search.shared_out(timeline, now + _SHARING_PART * time_limit_s))
    left_s = now + time_limit_s - time.monotonic()
    best.consider(recorded(timeline, replay(network, workload, each)) for each in seeds())
    is_small, now = _binaries(timeline) <= _MOST_BINARIES, time.monotonic()
    best.consider(search.reworked(timeline, best.schedule, now + left_s / (2 if is_small else 1)))
    if is_small and not best.is_optimal and time.monotonic() < now + left_s:
        _solve_whole(best, now + left_s)
    elapsed_ms = 1e3 * (time.monotonic() - started)
    return Optimum(timeline, best.decisions, bound, best.is_optimal, elapsed_ms)


def seeds() -> list[Strategy]:
    """The online strategies. A schedule has no place for a hand-over between two steps."""
    return [
        Priced(hands_over=False) if name is StrategyName.PRICED else make_strategy(name)
        for name in StrategyName
    ]


def _binaries(timeline: Timeline) -> int:
    return sum(
        len(job.steps) * len(hosts) for job in timeline.jobs.values() for hosts in job.options
    )


def whole_program(timeline: Timeline, start: Schedule) -> Program:
    """The paper's MILP: any point may move to any host that covers it, at any step."""
    freedom = {
        name: [step_by_step(job, hosts) for hosts in job.options]
        for name, job in timeline.jobs.items()
    }
    program = Program(timeline, freedom, start)
    standing.charge_exactly(program)
    program.limit_energy()
    return program


def _solve_whole(best: _Best, deadline: float) -> None:
    program = whole_program(best.timeline, best.schedule)
    program.linear.at_most(dict.fromkeys(program.admits.values(), 1.0), best.bound)
    if solution := solve(program.linear, deadline - time.monotonic()):
        best.consider([program.schedule(solution.values)])
        # A bound below a schedule that the ledger has passed is the solver's rounding at work.
        if len(best.schedule) <= (proven := whole(min(solution.bound, best.bound))):
            best.bound = proven
