"""A node's report of itself, which comes as a heartbeat and in each acknowledgement."""

from dataclasses import dataclass

from controller.events import EventLog
from controller.service.commands.deliveries import Deliveries
from controller.service.commands.dispatcher import Dispatcher
from controller.service.mesh.manager import MeshManager
from controller.service.nodes.batteries import Batteries
from controller.service.nodes.fleet import Member
from controller.service.nodes.last_known import LastKnown
from controller.service.placement.mover import Mover
from controller.service.tracking.tracker import Tracker
from node_agent.protocol.messages import Ack, Heartbeat

log = EventLog(__name__)


@dataclass(frozen=True)
class Heartbeats:
    tracker: Tracker
    deliveries: Deliveries
    dispatcher: Dispatcher
    mover: Mover
    last_known: LastKnown
    batteries: Batteries
    mesh: MeshManager

    def take(self, member: Member, report: Heartbeat, *, is_ready: bool) -> bool:
        """Returns whether the node may now need a command."""
        log.debug("node.heartbeat", node=member.id, **vars(report))
        has_changed = self._hear(member, report)
        if report is not member.report:  # it came late
            return False
        on_radio = self.mesh.is_radio(member.id)
        is_opaque = on_radio and not self.mesh.hears_bridges
        self.last_known.hear(member, report, on_radio=on_radio, is_opaque=is_opaque)
        self.mover.fail_crashing(member)
        self.mesh.hear(member, report)
        if is_ready:
            self.batteries.take_reading(member.id, report.battery_j)
        return has_changed

    def take_ack(self, member: Member, ack: Ack) -> None:
        delivery = self.deliveries.settle(member, ack)
        self._hear(member, ack.report)
        if delivery and (refusal := self.dispatcher.acknowledged(member, ack, delivery)):
            self.mover.take_refusal(member, delivery.order, refusal)
        self.mover.fail_crashing(member)

    def _hear(self, member: Member, report: Heartbeat) -> bool:
        if (news := self.tracker.hear(member, report)) is None:
            return False
        if news.rebooted:
            self.deliveries.pending.pop(member.id, None)
        self.dispatcher.unsettle([member.id])
        return True
