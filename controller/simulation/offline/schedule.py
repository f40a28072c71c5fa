"""Schedules to decisions and back.

A schedule may move a point at any step, with no margin and however short its stay. So here a lease
is booked one step at a time, and each step passes a draft.
"""

from collections import defaultdict
from collections.abc import Iterable

from controller.admission.decision import Decision, moves_between
from controller.model.draft import Draft
from controller.model.lease import Hosts
from controller.model.ledger import Ledger
from controller.simulation.offline.timeline import Schedule, Timeline
from controller.strategies.names import GLOBAL


def recorded(timeline: Timeline, decisions: Iterable[Decision]) -> Schedule:
    """What an online run did that planned no hand-overs."""
    schedule: Schedule = {}
    upcoming = iter(decisions)
    for number, step in enumerate(timeline.steps):
        if step.is_arrival:
            leases = next(upcoming).ledger.leases
        for name, lease in leases.items():
            if number in timeline.jobs[name].steps:
                points = schedule.setdefault(name, [[] for _ in lease.hosts])
                for hosts, host in zip(points, lease.hosts, strict=True):
                    assert host is not None
                    hosts.append(host)
    return schedule


def played(timeline: Timeline, schedule: Schedule) -> list[Decision] | None:
    """A decision for every step, or None if the ledger refuses one."""
    placements: defaultdict[int, dict[str, Hosts]] = defaultdict(dict)
    for name, points in schedule.items():
        for offset, number in enumerate(timeline.jobs[name].steps):
            placements[number][name] = tuple(point[offset] for point in points)

    network = timeline.network
    decisions, ledger = [], Ledger(network)
    for number, step in enumerate(timeline.steps):
        placement = placements[number]
        before = _carried_over(ledger, step.start_s, placement)
        draft = Draft(before)
        for name, hosts in placement.items():
            if name in before.leases:
                for point in range(len(hosts)):
                    draft.lift(name, point)
            draft.open(timeline.jobs[name].request, step.end_s)
        if draft.apply(placement):
            return None
        ledger = draft.ledger
        woken = tuple(
            name
            for node, name in enumerate(network.ids)
            if ledger.is_awake(node) and not before.is_awake(node) and network.on_battery[node]
        )
        moves = moves_between(before, ledger, placement)
        admitted = step.is_arrival and step.cause.id in placement
        decisions.append(
            Decision(step.cause, admitted, ledger, GLOBAL, 0, moves=moves, woken=woken)
        )
    return decisions


def _carried_over(ledger: Ledger, now_s: float, names: Iterable[str]) -> Ledger:
    """The ledger at the end of a step, with `names` still on their hosts and owed nothing."""
    after = ledger.copy()
    after.advance(now_s)
    for name in names:
        if lease := ledger.leases.get(name):
            after.open(name, lease.request, lease.start_s, lease.end_s)
            for point, host in enumerate(lease.hosts):
                assert host is not None
                after.book(name, point, host)
    return after
