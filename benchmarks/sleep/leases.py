"""Leases completed on IP, with half of the requests booked ahead, asleep and staying up.

Site time runs `SPEED` times as fast as the protocol's, to keep a run of 200 hours short. That makes
each message that much slower, which counts against the starts.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from random import Random
from typing import NamedTuple

from benchmarks.sleep.boards import HOUR_S, run_to, running, submit
from controller.model.request import Arrival
from controller.model.site import Site
from controller.service.leases.lifecycle import State
from controller.testbed.rig import Rig
from firmware_stubs.board import SimulatedBoard
from node_agent.protocol.messages import Deploy

SPEED = 30
HEADINGS = ["site", ">staying up", ">sleeping", ">ratio", ">incomplete", ">latest start, s"]


class Case(NamedTuple):
    site: Site
    workload: list[Arrival]
    way: str


class Result(NamedTuple):
    completed: int  # with no interruption
    admitted: int
    latest_s: float  # of any point's start, after the time that its tenant was told


def booked_ahead(workload: list[Arrival]) -> list[Arrival]:
    """Unless it has reservations, make half of its requests 1 to 24 hours before their start."""
    if any(arrival.is_timed for arrival in workload):
        return workload
    random, changed = Random(0), []
    for arrival in workload:
        early_s = min(random.uniform(HOUR_S, 24 * HOUR_S), arrival.arrival_s)
        times = {"arrival_s": arrival.arrival_s - early_s, "start_in_s": early_s}
        changed.append(arrival.model_copy(update=times) if random.random() < 0.5 else arrival)
    return sorted(changed, key=lambda arrival: arrival.arrival_s)


def run(case: Case) -> Result:
    with running(case.site.with_link("ip"), case.way, 0, strategy="priced", speed=SPEED) as rig:
        assert rig.controller
        bookings, began_s, promised_s = rig.controller.bookings, {}, {}
        for node in rig.nodes.values():
            _note_starts(rig, node.board, began_s)
        rig.run(1)
        for arrival in case.workload:
            run_to(rig, arrival.arrival_s)
            if submit(rig, arrival.request()):
                promised_s[arrival.id] = bookings.ledger.leases[arrival.id].start_s
        run_to(rig, max((lease.end_s for lease in bookings.ledger.leases.values()), default=0))
        rig.run(60)
        records = map(bookings.lease, promised_s)
        completed = sum(each.state is State.COMPLETED and not each.interrupted for each in records)
        late_s = [at_s - promised_s[name] for (name, _), at_s in began_s.items()]
        return Result(completed, len(promised_s), max(late_s, default=0))


def _note_starts(rig: Rig, board: SimulatedBoard, began_s: dict[tuple[str, int], float]) -> None:
    set_load = board.set_load

    def note(tasks: Sequence[Deploy]) -> None:
        for task in tasks:
            began_s.setdefault((task.request, task.point), rig.field.clock.time())
        set_load(tasks)

    board.set_load = note


def rows(instances: list[tuple[Site, list[Arrival]]], jobs: int) -> Iterator[list[str]]:
    ways = "stays up", "power cut"
    cases = [
        Case(site, booked_ahead(workload), way) for site, workload in instances for way in ways
    ]
    with ProcessPoolExecutor(jobs) as pool:
        results = list(pool.map(run, cases))
    up, down = results[::2], results[1::2]
    for (site, _), one, other in zip(instances, up, down, strict=True):
        yield _row(site.name, [one], [other])
    yield _row("all", up, down)


def _row(name: str, up: list[Result], down: list[Result]) -> list[str]:
    before, after = (sum(result.completed for result in each) for each in (up, down))
    incomplete = sum(result.admitted for result in down) - after
    latest_s = max(result.latest_s for result in down)
    return [
        name,
        f"{before}",
        f"{after}",
        f"{after / before:.2f}",
        f"{incomplete}",
        f"{latest_s:.1f}",
    ]
