"""A batch of output, on its way from a node to the store."""

from collections.abc import Callable
from dataclasses import dataclass

from controller.service.mesh.manager import MeshManager
from controller.service.nodes.fleet import Fleet, Member
from controller.service.output.rows import tasks_of
from controller.service.reports.completion import Completion
from controller.service.reports.dating import NodeClocks
from controller.service.reports.origins import Origins
from controller.service.tracking.continuity import Continuity
from controller.service.tracking.lag import Lag
from node_agent.protocol.messages import Receipt, Samples


@dataclass(frozen=True)
class Batches:
    fleet: Fleet
    continuity: Continuity
    origins: Origins
    lag: Lag
    completion: Completion
    clocks: NodeClocks
    mesh: MeshManager
    send: Callable[[str, Receipt], None]

    def take(self, member: Member, batch: Samples) -> None:
        if not (batch.batch or tasks_of(batch)):  # a hail, for a bridge that passes on no other
            self.send(member.id, Receipt(batch.boot, 0))
            return
        self.fleet.note_life(member, batch.boot)
        self.continuity.hear_batch(member, batch)
        batch = self.origins.sifted(member.id, batch)
        if on_radio := self.mesh.is_radio(member.id):
            self.lag.take(member, batch)
        self.completion.hear_output(member.id, tasks_of(batch))
        self.clocks.take(member.id, batch, on_radio=on_radio)
