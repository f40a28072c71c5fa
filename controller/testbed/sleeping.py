"""What a time jump does about simulated nodes that go down between check-ins.

A check-in takes real time, for the node to join and be sent down again. So a jump plays only the
first and the last of a quiet stretch. The others could change nothing, and are only paid for.
"""

import math
from collections.abc import Iterator, Set

from controller.admission.explain import awaited_host
from controller.model.check_ins import Schedule, resting_w
from controller.service.leases.lifecycle import State
from controller.service.nodes.fleet import Member
from controller.service.nodes.presence import Asleep
from controller.service.runtime import Service
from controller.testbed.nodes import SimulatedSite
from firmware_stubs.board import SimulatedBoard
from firmware_stubs.node import SimulatedNode
from node_agent.sleeper import LISTEN_S

_SPREAD_SHARE = 0.1  # of a window: boards that are due together come up this far apart


class Sleepers:
    def __init__(self, service: Service, site: SimulatedSite) -> None:
        self._pace, self._controller, self._site = service.pace, service.controller, site

    def wait_s(self, lease: str) -> float | None:
        """How long a lease still waits for a check-in: to start, or for a point's new host."""
        self._controller.keep_time()
        bookings = self._controller.bookings
        ledger, record = bookings.ledger, bookings.leases.by_id.get(lease)
        if not (record and ledger.network.schedules and (booked := ledger.leases.get(lease))):
            return None
        if record.state is State.RESERVED:
            is_booked_ahead = booked.run or record.request.start or record.request.start_in_s
            return None if is_booked_ahead else max(booked.start_s - ledger.now_s, 0)
        hostless = [point for point in booked.open_points() if booked.hosts[point] is None]
        hosts = (awaited_host(ledger, lease, point) for point in hostless if record.state.is_active)
        waits_s = (ledger.ready_s(host) - ledger.now_s for host in hosts if host is not None)
        return min(waits_s, default=None)

    def stops_s(self) -> Iterator[float]:
        """When boards come up, when sleepers are overdue, and when those that are up go down."""
        now_s = self._controller.clock.now_s()
        for member, node, schedule in self._all():
            if (back_s := self._back_s(node)) is not None:
                yield back_s + _SPREAD_SHARE * schedule.window_s
            if isinstance(member.presence, Asleep):
                yield member.presence.ready_s
            if node.agent:
                began_s = schedule.next_s(now_s) - schedule.period_s
                yield began_s + schedule.window_s
                if not member.is_up:
                    yield from (began_s + _listen_s(schedule), schedule.next_s(now_s))

    def skip_check_ins(self, quiet_since_s: float, quiet_until_s: float) -> None:
        """Put each board off to its last check-in of this stretch, if it has had one in it."""
        network, now_s = self._controller.bookings.ledger.network, self._controller.clock.now_s()
        routine = []
        for member, node, schedule in self._all():
            asleep = member.presence if isinstance(member.presence, Asleep) else None
            if (due_s := asleep.due_s if asleep else self._back_s(node)) is None:
                continue
            is_on_grid = abs(math.remainder(due_s, schedule.period_s)) < schedule.window_s / 2
            is_plain = is_on_grid and node.board.back_at is not None and not member.missed_check_ins
            if not (is_plain and due_s - schedule.period_s >= quiet_since_s):
                quiet_until_s = min(quiet_until_s, due_s)
                continue
            spent = schedule if asleep else schedule._replace(window_s=_listen_s(schedule))
            if watts := resting_w(network.nodes[network.index[member.id]], spent):
                quiet_until_s = min(quiet_until_s, now_s + node.board.charge_j / watts)
            routine.append((member, node.board, schedule.period_s, due_s, watts))
        for member, board, period_s, due_s, watts in routine:
            # The last one leaves room to wake in time for what is booked.
            if (count := math.floor((quiet_until_s - due_s) / period_s - 0.5)) > 0:
                self._put_off(member, board, count * period_s, watts)

    def give_up_on_absent(self, heard: Set[str]) -> None:
        """Controller and node wait for each other on real time, which would pass in the jump."""
        now_s = self._controller.bookings.ledger.now_s
        for member, node, schedule in self._all():
            if member.id in heard:
                continue
            if isinstance(member.presence, Asleep) and now_s >= member.presence.ready_s:
                member.presence.late_at = -math.inf
            wait_s = schedule.next_s(now_s) - now_s
            has_listened = schedule.window_s < wait_s <= schedule.period_s - _listen_s(schedule)
            is_given_up = member.missed_check_ins or not member.online
            if (agent := node.agent) and has_listened and is_given_up:
                is_busy = any(task.is_running for task in agent.tasks.values())
                if not (is_busy or agent.sleeper.is_leaving):
                    agent.sleeper.leave(wait_s)
        self._controller.check_ins.review()

    def send_down(self) -> None:
        """Within a step. A survey of the mesh is of real time too, so it keeps no node up."""
        mesh = self._controller.mesh
        is_surveying, mesh.is_surveying = mesh.is_surveying, False
        try:
            self._controller.sleep_orders.review()
        finally:
            mesh.is_surveying = is_surveying

    def _all(self) -> Iterator[tuple[Member, SimulatedNode, Schedule]]:
        for name, schedule in self._controller.bookings.ledger.network.schedules.items():
            yield self._controller.fleet.members[name], self._site.nodes[name], schedule

    def _back_s(self, node: SimulatedNode) -> float | None:
        """When a board that is down comes up, in site time."""
        if node.board.back_at is None:
            return None
        return self._controller.clock.now_s() + node.board.back_at - self._pace.time()

    def _put_off(self, member: Member, board: SimulatedBoard, by_s: float, mean_w: float) -> None:
        assert board.back_at is not None
        board.set_charge(board.charge_j - (mean_w - board.sheet.sleep_w) * by_s)
        board.set_alarm(board.back_at + by_s - board.sheet.boot_s - self._pace.time())
        if isinstance(asleep := member.presence, Asleep):
            later = Asleep(asleep.schedule, asleep.ready_s + by_s)
            self._controller.fleet.set_asleep(member, later)


def _listen_s(schedule: Schedule) -> float:
    """How long a node that hears nobody stays up at a check-in."""
    return min(LISTEN_S, schedule.period_s / 2)
