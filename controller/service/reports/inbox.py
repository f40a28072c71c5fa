"""Each message from a node, handed to the parts that it concerns."""

from collections.abc import Callable
from random import Random

from controller.events import EventLog
from controller.service.commands.dispatcher import Dispatcher
from controller.service.leases.bookings import Bookings
from controller.service.leases.site_clock import SiteClock
from controller.service.leases.store import Store
from controller.service.mesh.manager import MeshManager
from controller.service.nodes.batteries import Batteries
from controller.service.nodes.fleet import Fleet, Member
from controller.service.nodes.last_known import LastKnown
from controller.service.output.batches import Dated, tasks_of
from controller.service.placement.mover import Mover
from controller.service.reports.completion import Completion
from controller.service.reports.dating import NodeClocks
from controller.service.reports.identity import Identities
from controller.service.reports.origins import Origins
from node_agent import __version__
from node_agent.protocol.messages import (
    About,
    Ack,
    Downward,
    Gone,
    Hail,
    Heartbeat,
    Links,
    Message,
    Parting,
    Probe,
    Receipt,
    Samples,
    Standing,
    Time,
)

log = EventLog(__name__)


class Inbox:
    def __init__(
        self,
        bookings: Bookings,
        fleet: Fleet,
        dispatcher: Dispatcher,
        mover: Mover,
        completion: Completion,
        batteries: Batteries,
        mesh: MeshManager,
        store: Store,
        clock: SiteClock,
        random: Random,
        send: Callable[[str, Downward], None],
        keep: Callable[[Dated], None],
    ) -> None:
        self._bookings, self._fleet, self._dispatcher = bookings, fleet, dispatcher
        self._mover, self._completion, self._batteries = mover, completion, batteries
        self._mesh, self._send = mesh, send
        self._clocks = NodeClocks(clock, store, random, send, keep, self._dated_roughly)
        self._origins = Origins(bookings, mover.notes, clock.real)
        self._last_known = LastKnown(fleet, store, clock, send)
        self._identities = Identities(
            bookings, fleet, dispatcher.deliveries, mover.notes, clock.real, send, mesh.is_radio
        )

    def tick(self) -> None:
        self._identities.tick()
        self._last_known.save()

    def save(self) -> None:
        """At an orderly stop."""
        self._last_known.save(everything=True)

    def take(self, node: str, message: Message, *, is_ready: bool) -> bool:
        """Returns whether a node may now need a command."""
        self._last_known.recall()
        member = self._fleet.members.get(node)
        match message:
            case Heartbeat():
                if self._identities.admits_heartbeat(node, message) and member:
                    return self._take_heartbeat(member, message, is_ready)
            case Ack():
                if self._identities.admits_ack(node, message) and member:
                    self._dispatcher.acknowledged(member, message)
                    self._mover.fail_crashing(member)
                    return True
            case Hail():
                self._answer(node, member, message.boot)
            case _ if member:
                self._take_other(member, message)
        return False

    def _take_other(self, member: Member, message: Message) -> None:
        match message:
            case Samples() if self._identities.admits_batch(member, message):
                self._take_batch(member, message)
            case Time():
                self._clocks.hear(member.id, message)
            case About():
                self._last_known.take_about(member, message)
            case Parting(boot=member.boot):
                member.has_left = True
                self._dispatcher.continuity.hear_parting(member, message)
            case Links():
                self._mesh.take_links(member.id, message)
            case Gone(boot=member.boot):
                self._fleet.suspect(member)
                self._send(member.id, Probe())

    def _take_heartbeat(self, member: Member, report: Heartbeat, is_ready: bool) -> bool:
        log.debug("node.heartbeat", node=member.id, **vars(report))
        has_changed = self._dispatcher.hear(member, report)
        if report is not member.report:  # it came late
            return False
        on_radio = self._mesh.is_radio(member.id)
        is_opaque = on_radio and not self._mesh.hears_bridges
        self._last_known.hear(member, report, on_radio=on_radio, is_opaque=is_opaque)
        self._mover.fail_crashing(member)
        self._mesh.hear(member, report)
        if is_ready:
            self._batteries.take_reading(member.id, report.battery_j)
        return has_changed

    def _answer(self, node: str, member: Member | None, boot: int) -> None:
        if (refusal := self._identities.refusal(node, boot)) is None:
            return
        holds, remarks = self._mover.holds, []
        if node in holds.removed:
            refusal = "the node has been taken out of the site file"
        elif member and not refusal:
            remarks = [*(hold.text for hold in holds.of(member)), *holds.notes(member)]
        said = tuple(f"{node} {remark}" for remark in remarks)
        self._send(node, Standing(boot, __version__, refusal, said))

    def _take_batch(self, member: Member, batch: Samples) -> None:
        if not (batch.batch or tasks_of(batch)):  # a hail, for a bridge that passes on no other
            self._send(member.id, Receipt(batch.boot, 0))
            return
        self._fleet.note_life(member, batch.boot)
        self._dispatcher.continuity.hear_batch(member, batch)
        batch = self._origins.sifted(member.id, batch)
        if on_radio := self._mesh.is_radio(member.id):
            self._dispatcher.lease_states.lag.take(member, batch)
        self._completion.hear_output(member.id, tasks_of(batch))
        self._clocks.take(member.id, batch, on_radio=on_radio)

    def _dated_roughly(self, node: str, tasks: set[int], error_s: float) -> None:
        log.warning("clock.uncertain", node=node, error_s=round(error_s, 2))
        text = f"the link is so slow that times may be off by up to {error_s:.2f} s"
        for task in sorted(tasks):
            if record := self._bookings.owner_of(task):
                self._mover.notes.add(record, task - record.first_task, node, text)
