"""Good schedules from small programs, for sites where the whole MILP finds none in time.

Both searches yield schedules for the ledger to judge, until a deadline on the monotonic clock.
"""

import itertools
import random
import statistics
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

from controller.simulation.offline import standing
from controller.simulation.offline.program import Freedom, Program, Stretch, step_by_step
from controller.simulation.offline.solver import solve
from controller.simulation.offline.timeline import Job, Schedule, Timeline

_MARGINS = (0.25, 0.6, 0.05, 1.0, 0.4, 0.15)  # of what a point takes from its host in one step
_FREED = 5
_PATIENCE = 12  # rounds without a gain
_NOTHING = 1e-6


def shared_out(timeline: Timeline, deadline: float) -> Iterator[Schedule]:
    """Chooses the requests as if hosts could share a point, then turns the shares into moves.

    Few points end up shared. Moves come only at steps, so a share cannot be met exactly: each
    round leaves another margin in the batteries for that.
    """
    step_j = statistics.fmean(
        job.request.power_w * job.request.duration_s / len(job.steps)
        for job in timeline.jobs.values()
    )
    for margin in _MARGINS:
        if not (shares := _shares(timeline, margin * step_j, deadline)):
            continue
        unshared = {
            name: [[*point[0].hosts] * len(point[0].steps) for point in points]
            for name, points in shares.items()
            if all(len(point[0].hosts) == 1 for point in points)
        }
        yield _best_within(timeline, shares, unshared, _left_s(deadline) / 2)


def reworked(timeline: Timeline, schedule: Schedule, deadline: float) -> Iterator[Schedule]:
    """Sets a few requests free at a time, while the others keep their hosts or give way."""
    chance, fruitless = random.Random(0), 0
    while fruitless < _PATIENCE and _left_s(deadline) > 0:
        freedom = _loosened(timeline, schedule, chance)
        found = _best_within(timeline, freedom, schedule, _left_s(deadline) / 2)
        fruitless = 0 if len(found) > len(schedule) else fruitless + 1
        schedule = max(found, schedule, key=len)
        yield found


def _left_s(deadline: float) -> float:
    return deadline - time.monotonic()


def _shares(timeline: Timeline, margin_j: float, deadline: float) -> Freedom:
    """The requests to admit, with each point free to move among the hosts that share it."""
    if _left_s(deadline) <= 0:
        return {}
    jobs = timeline.jobs
    unmoved = {
        name: [[Stretch(job.steps, options)] for options in job.options]
        for name, job in jobs.items()
    }
    program = Program(timeline, unmoved, {}, whole=False)
    standing.charge_roughly(program)
    program.limit_energy(margin_j)
    if not (values := _rounded(program, deadline)):
        return {}

    def stretches(job: Job, shares: dict[int, int]) -> list[Stretch]:
        hosts = [host for host, share in shares.items() if values[share] > _NOTHING]
        return step_by_step(job, hosts) if len(hosts) > 1 else [Stretch(job.steps, hosts)]

    return {
        name: [stretches(jobs[name], choice.variables) for (choice,) in program.points[name]]
        for name in program.schedule(values)
    }


def _rounded(program: Program, deadline: float) -> Sequence[float]:
    """Solves the LP over and over, each time without the requests that it wanted least."""
    linear = replace(program.linear, integer=[False] * len(program.linear.integer), hint={})
    values: list[float] = []
    while solution := solve(linear, _left_s(deadline) / (2 if values else 1)):
        values = solution.values
        parts = {admit: values[admit] for admit in program.admits.values()}
        partial = sorted(
            (a for a in parts if _NOTHING < parts[a] < 1 - _NOTHING), key=parts.__getitem__
        )
        if not partial:
            break
        for admit in partial[: 1 + len(partial) // 4]:
            linear.upper[admit] = 0
    return values


def _loosened(timeline: Timeline, schedule: Schedule, chance: random.Random) -> Freedom:
    """`schedule`, with a few admitted and a few rejected requests free to go anywhere."""
    jobs = timeline.jobs
    freedom = {
        name: [_as_it_ran(jobs[name], hosts) for hosts in points]
        for name, points in schedule.items()
    }
    for names in (list(schedule), [name for name in jobs if name not in schedule]):
        for name in chance.sample(names, min(_FREED, len(names))):
            freedom[name] = [step_by_step(jobs[name], options) for options in jobs[name].options]
    return freedom


def _as_it_ran(job: Job, hosts: list[int]) -> list[Stretch]:
    stretches, start = [], job.steps.start
    for host, stay in itertools.groupby(hosts):
        stop = start + len(list(stay))
        stretches.append(Stretch(range(start, stop), [host]))
        start = stop
    return stretches


def _best_within(
    timeline: Timeline, freedom: Freedom, start: Schedule, time_limit_s: float
) -> Schedule:
    program = Program(timeline, freedom, start)
    standing.charge_roughly(program)
    program.limit_energy()
    # Declaring every variable whole loses nothing here, and lets the faster CP-SAT take it.
    linear = replace(program.linear, integer=[True] * len(program.linear.integer))
    solution = solve(linear, time_limit_s)
    return program.schedule(solution.values) if solution else start
