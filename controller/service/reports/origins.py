"""Keeps out the output of points that a node was never given."""

from dataclasses import replace

from controller.events import EventLog
from controller.service.leases.bookings import Bookings
from controller.service.output.lease_logs import LeaseNotes
from controller.service.output.rows import tasks_of
from node_agent.clock import Clock
from node_agent.logs import Throttle
from node_agent.protocol.messages import Samples

_TOLD_KEPT = 1000

log = EventLog(__name__)


class Origins:
    def __init__(self, bookings: Bookings, notes: LeaseNotes, clock: Clock) -> None:
        self._bookings, self._notes = bookings, notes
        self._told: dict[tuple[str, int], None] = {}  # node and task, oldest first
        self._warnings = Throttle(log, clock.time)

    def sifted(self, node: str, batch: Samples) -> Samples:
        """The batch is receipted all the same, or it would hold up the node's own output."""
        strays = {task for task in sorted(tasks_of(batch)) if not self._admits(node, task)}
        if not strays:
            return batch
        return replace(
            batch,
            samples=tuple(each for each in batch.samples if each.task not in strays),
            lines=tuple(each for each in batch.lines if each.task not in strays),
            parts=tuple(each for each in batch.parts if each.task not in strays),
            troubles=tuple(each for each in batch.troubles if each.task not in strays),
        )

    def _admits(self, node: str, task: int) -> bool:
        if (record := self._bookings.owner_of(task)) is None:
            self._warnings.warning("output.stray", node=node)
            return False
        point = task - record.first_task
        if (point, node) in record.placed:
            return True
        if (node, task) not in self._told:
            self._told = dict.fromkeys([*self._told, (node, task)][-_TOLD_KEPT:])
            log.warning("output.stray", request=record.id, node=node)
            text = (
                f"{node} sent output for this point, which is dropped: the controller has no "
                "record of placing it there, as after a backup was restored"
            )
            self._notes.add(record, point, node, text)
        return False
