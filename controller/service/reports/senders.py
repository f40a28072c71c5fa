"""Which nodes may send a lease's output, and when each has sent all that it had."""

from dataclasses import replace

from controller.events import EventLog
from controller.service.commands.deliveries import Deliveries
from controller.service.leases.bookings import Bookings
from controller.service.leases.records import LeaseRecord
from controller.service.nodes.fleet import Fleet, Member
from controller.service.output import retention
from controller.service.output.lease_logs import LeaseNotes
from controller.service.output.rows import tasks_of
from controller.service.storage.database import Database
from node_agent.clock import Clock
from node_agent.logs import Throttle
from node_agent.protocol import compat
from node_agent.protocol.capabilities import Capability
from node_agent.protocol.messages import Deploy, Samples

_STRAYS_REMEMBERED = 1000

log = EventLog(__name__)


class Senders:
    def __init__(
        self,
        bookings: Bookings,
        fleet: Fleet,
        deliveries: Deliveries,
        notes: LeaseNotes,
        clock: Clock,
        database: Database,
    ) -> None:
        self._bookings, self._fleet, self._deliveries = bookings, fleet, deliveries
        self._notes, self._clock, self._database = notes, clock, database
        self._quiet_since: dict[str, dict[range, float]] = {}  # by node, and a lease's tasks
        self._strays: dict[tuple[str, int], None] = {}  # node and task, once logged; oldest first
        self._warnings = Throttle(log, clock.time)

    def accept(self, node: str, batch: Samples) -> Samples:
        """The batch without the output of points that the node was never given.

        It is acknowledged all the same, or it would hold up the node's own output.
        """
        tasks = {task for task in sorted(tasks_of(batch)) if self._may_send(node, task)}
        if quiet := self._quiet_since.get(node):
            for heard in {span for task in tasks for span in quiet if task in span}:
                del quiet[heard]
        if tasks == tasks_of(batch):
            return batch
        return replace(
            batch,
            samples=tuple(each for each in batch.samples if each.task in tasks),
            lines=tuple(each for each in batch.lines if each.task in tasks),
            parts=tuple(each for each in batch.parts if each.task in tasks),
            troubles=tuple(each for each in batch.troubles if each.task in tasks),
            usages=tuple(each for each in batch.usages if each.task in tasks),
        )

    def review(self) -> None:
        """Release the former hosts that have nothing left. With the last, the data is complete."""
        for record in self._bookings.open_or_draining():
            for name in record.awaited if record.senders else ():
                if (member := self._fleet.members.get(name)) and self._is_through(member, record):
                    retention.drop_unfinished(self._database, record, name)
                    self._bookings.release_sender(record.id, name)
                    self._quiet_since.get(name, {}).pop(record.tasks, None)

    def offline(self, record: LeaseRecord) -> list[str]:
        members = self._fleet.members
        return [name for name in record.awaited if not (name in members and members[name].online)]

    def _may_send(self, node: str, task: int) -> bool:
        if (record := self._bookings.owner_of(task)) is None:
            self._warnings.warning("output.stray", node=node)
            return False
        point = task - record.first_task
        if (point, node) in record.placed:
            return True
        if (node, task) not in self._strays:
            self._strays = dict.fromkeys([*self._strays, (node, task)][-_STRAYS_REMEMBERED:])
            log.warning("output.stray", request=record.id, node=node)
            text = (
                f"{node} sent output for this point, which is dropped: the controller has no "
                "record of placing it there, as after a backup was restored"
            )
            self._notes.add(record, point, node, text)
        return False

    def _is_through(self, member: Member, record: LeaseRecord) -> bool:
        if not (member.online and member.report) or any(
            task in record.tasks for task in self._tasks_on(member)
        ):
            self._quiet_since.get(member.id, {}).pop(record.tasks, None)
            return False
        if member.can(Capability.UNSENT_REPORTS):
            return True
        now = self._clock.time()
        since = self._quiet_since.setdefault(member.id, {}).setdefault(record.tasks, now)
        return now - since > compat.DELIVERED_AFTER_PERIODS * member.period_s

    def _tasks_on(self, member: Member) -> list[int]:
        """The tasks that the node has, or may have without our knowing."""
        assert member.report is not None
        delivery = self._deliveries.pending.get(member.id)
        command = delivery.order.command if delivery else None
        sent = [command.task] if isinstance(command, Deploy) else []
        return [*member.tasks, *member.report.unsent, *member.doubtful, *sent]
