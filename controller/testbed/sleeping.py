"""What a time jump does about simulated nodes that go down between check-ins.

A check-in takes real time, for the node to join and be sent down again. So a jump plays only the
first and the last of a quiet stretch. The others could change nothing, and are only paid for.
"""

import math
from collections.abc import Iterator, Set

from controller.admission.explain import awaited_host
from controller.model.check_ins import resting_w
from controller.service.leases.lifecycle import State
from controller.service.nodes.fleet import Member
from controller.service.nodes.presence import Asleep
from controller.service.runtime import Service
from controller.testbed.nodes import SimulatedSite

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
        """When boards come up, when sleepers are overdue, and when the present check-in ends."""
        now_s, members = self._controller.clock.now_s(), self._controller.fleet.members
        for name, node in self._site.nodes.items():
            schedule = self._controller.bookings.ledger.network.schedules.get(name)
            if schedule and (back_at := node.board.back_at) is not None:
                yield now_s + back_at - self._pace.time() + _SPREAD_SHARE * schedule.window_s
            if isinstance(asleep := members[name].presence, Asleep):
                yield asleep.ready_s
            elif schedule and members[name].is_up:
                yield schedule.next_s(now_s) - schedule.period_s + schedule.window_s

    def skip_check_ins(self, quiet_since_s: float, quiet_until_s: float) -> None:
        """Put each sleeper off to its last check-in of this stretch, if it has made one in it."""
        fleet, network = self._controller.fleet, self._controller.bookings.ledger.network
        now_s, routine = self._controller.clock.now_s(), []
        for member, asleep in fleet.sleepers():
            if not self._is_routine(member, asleep, quiet_since_s):
                quiet_until_s = min(quiet_until_s, asleep.due_s)
                continue
            node, board = network.nodes[network.index[member.id]], self._site.nodes[member.id].board
            watts = resting_w(node, asleep.schedule)
            routine.append((member, asleep, board, watts - node.sleep_w))
            if watts:
                quiet_until_s = min(quiet_until_s, now_s + board.charge_j / watts)
        for member, asleep, board, check_ins_w in routine:
            period_s = asleep.schedule.period_s
            # The last leaves room for a wake in time for what is booked, and for that one's cost.
            if (count := math.floor((quiet_until_s - asleep.due_s) / period_s - 0.5)) > 0:
                assert board.back_at is not None
                later_s = count * period_s
                board.set_charge(board.charge_j - check_ins_w * later_s)
                board.set_alarm(board.back_at + later_s - board.sheet.boot_s - self._pace.time())
                fleet.set_asleep(member, Asleep(asleep.schedule, asleep.ready_s + later_s))

    def give_up_on_absent(self, heard: Set[str]) -> None:
        """The grace for a late node is of real time, but would pass in the jump."""
        now_s = self._controller.bookings.ledger.now_s
        for member, asleep in self._controller.fleet.sleepers():
            if member.id not in heard and now_s >= asleep.ready_s:
                asleep.late_at = -math.inf
        self._controller.check_ins.review()

    def send_down(self) -> None:
        """Within a step. A survey of the mesh is of real time too, so it keeps no node up."""
        mesh = self._controller.mesh
        is_surveying, mesh.is_surveying = mesh.is_surveying, False
        try:
            self._controller.sleep_orders.review()
        finally:
            mesh.is_surveying = is_surveying

    def _is_routine(self, member: Member, asleep: Asleep, quiet_since_s: float) -> bool:
        """Whether it made its last check-in, and is down until a plain next one."""
        board, schedule = self._site.nodes[member.id].board, asleep.schedule
        is_on_grid = abs(math.remainder(asleep.due_s, schedule.period_s)) < 1e-3
        has_checked_in = asleep.due_s - schedule.period_s >= quiet_since_s and not asleep.missed
        return board.back_at is not None and is_on_grid and has_checked_in
