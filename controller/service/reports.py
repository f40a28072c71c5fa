"""Each message from a node, handed to the parts that it concerns."""

from collections.abc import Callable
from random import Random

from controller.events import EventLog
from controller.service.mesh.manager import MeshManager
from controller.service.nodes.batteries import Batteries
from controller.service.nodes.caretaker import Caretaker
from controller.service.nodes.clocks import NodeClocks
from controller.service.nodes.completion import Completion
from controller.service.nodes.fleet import Fleet, Member
from controller.service.nodes.steering import Steering
from controller.service.state.batches import Dated, tasks_of
from controller.service.state.books import Books
from controller.service.state.site_clock import SiteClock
from controller.service.state.store import Store
from node_agent.logs import Throttle
from node_agent.protocol.messages import (
    Ack,
    Downward,
    Gone,
    Heartbeat,
    Links,
    Message,
    Parting,
    Probe,
    Samples,
    Time,
)

log = EventLog(__name__)


class Reports:
    def __init__(
        self,
        books: Books,
        fleet: Fleet,
        steering: Steering,
        caretaker: Caretaker,
        completion: Completion,
        batteries: Batteries,
        mesh: MeshManager,
        store: Store,
        clock: SiteClock,
        random: Random,
        send: Callable[[str, Downward], None],
        keep: Callable[[Dated], None],
    ) -> None:
        self._books, self._fleet, self._steering = books, fleet, steering
        self._caretaker, self._completion, self._batteries = caretaker, completion, batteries
        self._mesh, self._send = mesh, send
        self._clocks = NodeClocks(clock, store, random, send, keep, self._dated_roughly)
        self._warnings = Throttle(log, clock.real.time)

    def take(self, node: str, message: Message, *, is_ready: bool) -> bool:
        """Returns whether a node may now need a command."""
        if (member := self._fleet.members.get(node)) is None:
            self._warnings.warning("node.unknown", node=node[:80])
            return False
        match message:
            case Heartbeat():
                return self._take_heartbeat(member, message, is_ready)
            case Ack():
                self._steering.acknowledged(member, message)
                self._caretaker.fail_crashing(member)
                return True
            case Samples():
                self._take_batch(member, message)
            case Time():
                self._clocks.hear(member.id, message)
            case Parting():
                self._steering.continuity.hear_parting(member, message)
            case Links():
                self._mesh.take_links(member.id, message)
            case Gone() if member.report and member.report.boot == message.boot:
                self._fleet.suspect(member)
                self._send(member.id, Probe())
        return False

    def _take_heartbeat(self, member: Member, report: Heartbeat, is_ready: bool) -> bool:
        log.debug("node.heartbeat", node=member.id, **vars(report))
        has_changed = self._steering.hear(member, report)
        self._caretaker.fail_crashing(member)
        if report is member.report:
            self._mesh.hear(member, report)
            if is_ready:
                self._batteries.take_reading(member.id, report.battery_j)
        return has_changed

    def _take_batch(self, member: Member, batch: Samples) -> None:
        self._fleet.note_life(member, batch.boot)
        if member.report and member.report.boot == batch.boot:
            member.is_release_0_1 = not batch.clock_ms
        if on_radio := self._mesh.is_radio(member.id):
            self._steering.progress.lag.take(member, batch)
        self._completion.hear_output(member.id, tasks_of(batch))
        self._clocks.take(member.id, batch, on_radio=on_radio)

    def _dated_roughly(self, node: str, tasks: set[int], error_s: float) -> None:
        log.warning("clock.uncertain", node=node, error_s=round(error_s, 2))
        text = f"the link is so slow that times may be off by up to {error_s:.2f} s"
        for task in sorted(tasks):
            if record := self._books.owner_of(task):
                self._caretaker.notes.add(record, task - record.first_task, node, text)
