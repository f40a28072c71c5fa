"""Each message from a node, handed to the part that it concerns."""

from collections.abc import Callable
from dataclasses import dataclass

from controller.service.mesh.manager import MeshManager
from controller.service.nodes.fleet import Fleet, Member
from controller.service.nodes.holds import Holds
from controller.service.nodes.last_known import LastKnown
from controller.service.reports.batches import Batches
from controller.service.reports.dating import NodeClocks
from controller.service.reports.heartbeats import Heartbeats
from controller.service.reports.identity import Identities
from controller.service.tracking.continuity import Continuity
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
    Samples,
    Standing,
    Time,
)


@dataclass(frozen=True)
class Inbox:
    fleet: Fleet
    identities: Identities
    heartbeats: Heartbeats
    batches: Batches
    clocks: NodeClocks
    last_known: LastKnown
    continuity: Continuity
    holds: Holds
    mesh: MeshManager
    send: Callable[[str, Downward], None]

    def tick(self) -> None:
        self.identities.tick()
        self.last_known.save()

    def save(self) -> None:
        """At an orderly stop."""
        self.last_known.save(everything=True)

    def take(self, node: str, message: Message, *, is_ready: bool) -> bool:
        """Returns whether a node may now need a command."""
        self.last_known.recall()
        member = self.fleet.members.get(node)
        match message:
            case Heartbeat():
                if self.identities.admits_heartbeat(node, message) and member:
                    return self.heartbeats.take(member, message, is_ready=is_ready)
            case Ack():
                if self.identities.admits_ack(node, message) and member:
                    self.heartbeats.take_ack(member, message)
                    return True
            case Hail():
                self._answer(node, member, message.boot)
            case _ if member:
                self._take_other(member, message)
        return False

    def _take_other(self, member: Member, message: Message) -> None:
        match message:
            case Samples() if self.identities.admits_batch(member, message):
                self.batches.take(member, message)
            case Time():
                self.clocks.hear(member.id, message)
            case About():
                self.last_known.take_about(member, message)
            case Parting(boot=member.boot):
                member.has_left = True
                self.continuity.hear_parting(member, message)
            case Links():
                self.mesh.take_links(member.id, message)
            case Gone(boot=member.boot):
                self.fleet.suspect(member)
                self.send(member.id, Probe())

    def _answer(self, node: str, member: Member | None, boot: int) -> None:
        if (refusal := self.identities.refusal(node, boot)) is None:
            return
        holds, remarks = self.holds, []
        if node in holds.removed:
            refusal = "the node has been taken out of the site file"
        elif member and not refusal:
            remarks = [*(hold.text for hold in holds.of(member)), *holds.notes(member)]
        said = tuple(f"{node} {remark}" for remark in remarks)
        self.send(node, Standing(boot, __version__, refusal, said))
