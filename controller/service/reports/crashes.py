"""What becomes of a lease whose program a node reports to keep crashing."""

from dataclasses import dataclass

from controller.events import EventLog
from controller.service.leases.bookings import Bookings
from controller.service.leases.lifecycle import Trigger
from controller.service.leases.records import LeaseRecord
from controller.service.mover import Mover
from controller.service.nodes.fleet import Member
from controller.service.output.lease_logs import LeaseNotes
from controller.service.updates import Updates

log = EventLog(__name__)


@dataclass(frozen=True)
class Crashes:
    bookings: Bookings
    mover: Mover
    updates: Updates
    notes: LeaseNotes

    def handle(self, member: Member) -> None:
        """Undo the update that is to blame, or else apply the lease's `on_crash`."""
        for task in member.report.failed if member.report else ():
            record = self.bookings.leases.by_task.get(task)
            if not (record and record.state.is_active):
                continue
            point = task - record.first_task
            if record.hosts[point] != member.id or member.revisions.get(task, 1) != record.revision:
                continue
            if _blames_update(record, member) and self.updates.roll_back(record, point):
                continue
            if not record.request.retries:  # such a point is the mover's, at its next turn
                self._give_up(self.bookings.leases.by_id[record.id], point, member)

    def _give_up(self, record: LeaseRecord, point: int, member: Member) -> None:
        tried = [*record.crashed_on.get(point, []), member.id]
        may_move = record.request.on_crash == "drop_point"
        if not (may_move and (moved := self.mover.move_crashing(record, point, member.id))):
            reason = f"the program keeps crashing on {' and '.join(tried)}"
            if member.cannot_read(sensor := record.request.sensor):
                cause = f"{member.id} cannot read its sensor {sensor!r}"
                reason = f"{reason}, and {cause}" if record.request.program else cause
            self.bookings.close(Trigger.FAIL, {record.id: reason})
        elif point in moved.left_out:
            log.warning("point.left_out", request=record.id, point=point, hosts=tried)
            text = "left out: no other host is tried until an update"
            self.notes.add(record, point, member.id, text)


def _blames_update(record: LeaseRecord, member: Member) -> bool:
    """Whether there is a request to go back to, and that would not meet the same dead sensor."""
    return record.fallback is not None and not member.cannot_read(record.fallback.sensor)
