"""Orders each node down once it has nothing to do, until its next check-in or booking.

A node stays up to the end of a check-in, so that a point which waits finds all nodes there. Any
radio node may be needed as a detour, so the mesh waits until each that is due has been heard or has
missed. It then goes down from the leaves inwards, since a relay must pass its children's orders.
"""

from controller.events import EventLog
from controller.model.check_ins import Schedule
from controller.service.commands.dispatcher import Dispatcher
from controller.service.leases.bookings import Bookings
from controller.service.leases.site_clock import SiteClock
from controller.service.mesh.manager import MeshManager
from controller.service.nodes.fleet import Fleet, Member
from controller.service.nodes.presence import Asleep, Up
from controller.service.sleep.check_ins import Agenda
from controller.service.sleep.stay_up import StayUp
from controller.service.storage.disk_monitor import DiskMonitor
from node_agent.protocol.messages import Readiness, Sleep

_STRAGGLER_SHARE = 0.25  # of a window: for that long after a radio node wakes, others may follow

log = EventLog(__name__)


class SleepOrders:
    def __init__(
        self,
        bookings: Bookings,
        fleet: Fleet,
        stay_up: StayUp,
        mesh: MeshManager,
        dispatcher: Dispatcher,
        disk: DiskMonitor,
        clock: SiteClock,
    ) -> None:
        self._bookings, self._fleet, self._stay_up, self._mesh = bookings, fleet, stay_up, mesh
        self._dispatcher, self._disk, self._clock = dispatcher, disk, clock
        self._reviewed_s = bookings.ledger.now_s

    def review(self) -> None:
        """Call it after the mover has had its turn, which may have work for a node that is back."""
        ledger, stay_up = self._bookings.ledger, self._stay_up
        passed_s, self._reviewed_s = ledger.now_s - self._reviewed_s, ledger.now_s
        if not (schedules := ledger.network.schedules):
            stay_up.reasons = {}
            return
        up = [member for member in self._fleet.members.values() if member.is_up]
        stay_up.review(up, self._mesh.parents)
        idle = [
            member
            for member in up
            if member.id in schedules and not ledger.is_awake(ledger.network.index[member.id])
            if not _is_in_window(schedules[member.id], ledger.now_s)
        ]
        for member in idle:
            stay_up.charge(member.id, passed_s)
        if free := [member for member in idle if self._is_free(member)]:
            awaited, agenda = self._awaited(), Agenda(ledger)
            for member in (member for member in free if member.id not in awaited):
                self._send_down(member, schedules[member.id], agenda)
            ledger.asleep = self._fleet.ready_times_s()

    def _is_free(self, member: Member) -> bool:
        """Whether it has no work, and no reason of its own to stay up."""
        assert member.report is not None
        if member.id in self._stay_up.reasons or member.readiness is not Readiness.READY:
            return False
        if member.report.awake or member.running or (member.report.unsent and not self._disk.fault):
            return False
        return self._dispatcher.is_done_with(member)

    def _awaited(self) -> set[str]:
        """The nodes that must stay up for the sake of others."""
        ledger, mesh, members = self._bookings.ledger, self._mesh, self._fleet.members
        network = ledger.network
        due = [member.id for member, asleep in self._fleet.sleepers() if asleep.due_at is not None]
        if any(ledger.is_awake(network.index[name]) for name in due):
            return set(members)  # if it does not come, its points need other hosts
        radios = [member for member in members.values() if mesh.is_radio(member.id)]
        if mesh.needs_all or any(map(mesh.is_radio, due)) or any(map(self._has_just_woken, radios)):
            return {member.id for member in radios}
        busy = (each for each in radios if each.is_up or self._dispatcher.is_commanding(each))
        return {mesh.parents.get(member.id, "") for member in busy} | mesh.sought

    def _has_just_woken(self, member: Member) -> bool:
        schedule = self._bookings.ledger.network.schedules.get(member.id)
        up_s = (self._clock.real.time() - member.woke_at) * self._clock.speed
        return schedule is not None and up_s < _STRAGGLER_SHARE * schedule.window_s

    def _send_down(self, member: Member, schedule: Schedule, agenda: Agenda) -> None:
        now_s, before = self._bookings.ledger.now_s, member.presence
        asleep = Asleep(schedule, agenda.ready_s(member.id, schedule))
        if asleep.due_s - now_s < self._stay_up.least_sleep_s(member, schedule):
            return
        order = Sleep(
            wake_in_s=round(asleep.due_s - now_s, 2),
            check_in_s=schedule.period_s,
            next_check_in_s=round(schedule.next_s(now_s) - now_s, 2),
        )
        self._fleet.set_asleep(member, asleep)
        self._dispatcher.send_down(member, order, asleep.due_s)
        write = log.debug if isinstance(before, Up) and before.is_checking_in else log.info
        until = self._clock.date(asleep.due_s).isoformat()
        write("node.asleep", node=member.id, until=until, check_in_s=schedule.period_s)


def _is_in_window(schedule: Schedule, now_s: float) -> bool:
    return now_s < schedule.next_s(now_s) - schedule.period_s + schedule.window_s
