"""Knows when a former host has delivered all that it had, so that a lease's data is complete."""

from collections.abc import Iterable

from controller.service.commands.deliveries import Deliveries
from controller.service.leases.bookings import Bookings
from controller.service.leases.records import LeaseRecord
from controller.service.nodes.fleet import Fleet, Member
from controller.service.output import files
from controller.service.storage.database import Database
from node_agent.clock import Clock
from node_agent.protocol.messages import Deploy

# An agent of release 0.1 does not say what it still has, but repeats a batch each period.
_QUIET_PERIODS = 2.5


class Completion:
    def __init__(
        self,
        bookings: Bookings,
        fleet: Fleet,
        deliveries: Deliveries,
        clock: Clock,
        database: Database,
    ) -> None:
        self._bookings, self._fleet, self._deliveries = bookings, fleet, deliveries
        self._clock, self._database = clock, database
        self._quiet_since: dict[str, dict[range, float]] = {}  # by node, and a lease's tasks

    def hear_output(self, node: str, tasks: Iterable[int]) -> None:
        if quiet := self._quiet_since.get(node):
            for heard in {span for task in tasks for span in quiet if task in span}:
                del quiet[heard]

    def review(self) -> None:
        for record in self._bookings.open_or_draining():
            for name in record.awaited:
                if (member := self._fleet.members.get(name)) and self._is_through(member, record):
                    files.drop_unfinished(self._database, record, name)
                    self._bookings.release_sender(record, name)
                    self._quiet_since.get(name, {}).pop(record.tasks, None)

    def offline(self, record: LeaseRecord) -> list[str]:
        members = self._fleet.members
        return [name for name in record.awaited if not (name in members and members[name].online)]

    def _is_through(self, member: Member, record: LeaseRecord) -> bool:
        if not member.online or any(task in record.tasks for task in self._tasks_on(member)):
            self._quiet_since.get(member.id, {}).pop(record.tasks, None)
            return False
        if not member.is_release_0_1:
            return True
        now = self._clock.time()
        since = self._quiet_since.setdefault(member.id, {}).setdefault(record.tasks, now)
        return now - since > _QUIET_PERIODS * member.period_s

    def _tasks_on(self, member: Member) -> list[int]:
        """Or that may be, unknown to us."""
        assert member.report is not None
        delivery = self._deliveries.pending.get(member.id)
        command = delivery.order.command if delivery else None
        sent = [command.task] if isinstance(command, Deploy) else []
        return [*member.tasks, *member.report.unsent, *member.doubtful, *sent]
