"""Acts on every change of placement that no request asked for, and follows each move up."""

from collections.abc import Callable
from dataclasses import replace

from controller.admission.decision import Move
from controller.admission.snapshot import restore, snapshot
from controller.errors import InputError, NotFoundError
from controller.events import EventLog
from controller.model.network import Network
from controller.model.request import Shunned
from controller.model.site import Site
from controller.service.commands.deliveries import Order
from controller.service.commands.dispatcher import Dispatcher
from controller.service.leases import announce
from controller.service.leases.bookings import Bookings
from controller.service.leases.placements import holdings
from controller.service.leases.records import LeaseRecord
from controller.service.leases.store import Store
from controller.service.nodes.fleet import Fleet, Member
from controller.service.nodes.holds import Holds
from controller.service.output.intake import SampleIntake
from controller.service.output.lease_logs import LeaseNotes
from controller.service.placement.replanner import Replanner
from controller.service.tracking.lease_states import LeaseStates
from controller.views import LeaseState
from node_agent.protocol.messages import STALE, Activate, Code, Deploy

_HOSTS_TRIED = 2  # by a point that keeps crashing

log = EventLog(__name__)


class Mover:
    def __init__(
        self,
        bookings: Bookings,
        fleet: Fleet,
        holds: Holds,
        replanner: Replanner,
        lease_states: LeaseStates,
        dispatcher: Dispatcher,
        samples: SampleIntake,
        notes: LeaseNotes,
        store: Store,
        dispatch: Callable[[], None],
    ) -> None:
        self._bookings = bookings
        self._fleet = fleet
        self._holds = holds
        self._replanner = replanner
        self._lease_states = lease_states
        self._dispatcher = dispatcher
        self._samples = samples
        self._notes = notes
        self._store = store
        self._dispatch = dispatch

    def mend(self, cause: str = "recovery") -> list[Move]:
        self._bookings.advance()
        before = self._bookings.ledger.network
        if (ledger := self._replanner.mended()) is None:
            return []
        moves = self._bookings.commit(ledger)
        if ledger.network is not before:
            self._bookings.route_changes += announce.routes(before, ledger.network)
        self.follow_up(moves, cause)
        return moves

    def follow_up(self, moves: list[Move], cause: str) -> None:
        for move in moves:
            announce.move(move, cause)
            record = self._bookings.leases.by_id[move.request]
            source = self._fleet.members.get(move.source or "")
            if not (source and source.online and move.target):
                self._bookings.interrupt(record)
            self._notes.add(record, move.point, move.target or move.source, _said(move, source))
            if move.target:
                self._samples.watch_move(record, move.point, move.target)
            self._lease_states.review(record)
        self._dispatch()

    def disturb(self, record: LeaseRecord) -> None:
        """Have the nodes that run this lease looked at again."""
        self._dispatcher.unsettle(m.id for task in record.tasks for m in self._fleet.holders(task))

    def close(self, record: LeaseRecord, state: LeaseState, reason: str = "") -> None:
        self._bookings.close(record, state, reason)
        self.disturb(record)
        self._dispatch()

    def fail_crashing(self, member: Member) -> None:
        for task in member.report.failed if member.report else ():
            record = self._bookings.leases.by_task.get(task)
            if not (record and record.state.holds_resources):
                continue
            point = task - record.first_task
            if record.hosts[point] != member.id or member.revisions.get(task, 1) != record.revision:
                continue
            if record.request.on_crash == "fail_lease" or not self._drop(record, point, member.id):
                hosts = " and ".join([*record.crashed_on.get(point, []), member.id])
                self.close(record, LeaseState.FAILED, f"the program keeps crashing on {hosts}")

    def _drop(self, record: LeaseRecord, point: int, host: str) -> bool:
        """Try a point on another host, or leave it out. Returns False if that would leave none."""
        self._bookings.advance()
        if not record.state.holds_resources:
            return True
        tried = [*record.crashed_on.get(point, []), host]
        shunned = Shunned({**record.crashed_on, point: tried}, record.left_out)
        ledger = self._bookings.ledger.copy()
        ledger.release(record.id, point)
        if len(tried) < _HOSTS_TRIED:
            ledger.shun(record.id, shunned)
            ledger = self._replanner.refilled(ledger)
        if ledger.leases[record.id].hosts[point] is None:
            shunned = shunned._replace(left_out=record.left_out | {point})
            ledger.shun(record.id, shunned)
        if len(shunned.left_out) == len(record.hosts):
            return False
        changes = {"crashed_on": shunned.hosts, "left_out": shunned.left_out}
        moves = self._bookings.commit(ledger, {record: changes})
        self.follow_up(moves, cause="crash")
        if point in record.left_out:
            log.warning("point.left_out", request=record.id, point=point, hosts=tried)
            self._notes.add(record, point, host, "left out: no other host is tried until an update")
        return True

    def take_refusal(self, member: Member, order: Order, reason: str) -> None:
        """A node that cannot wake, take code or start a point gives its new points up."""
        if reason == STALE or not isinstance(order.command, Activate | Code | Deploy):
            return
        record = (
            None if order.point is None else self._bookings.leases.by_id.get(order.request or "")
        )
        if order.point is not None and record is None:
            return
        self._holds.note_refusal(member, record.id if record else None, reason)
        self._bookings.advance()
        ledger = self._bookings.ledger.copy()
        network, node = ledger.network, ledger.network.index[member.id]
        was_awake = ledger.is_awake(node)
        # What never happened is given back, or the tries alone would empty the ledger's battery.
        for name, point in ledger.hosted[node]:
            hosted = self._bookings.leases.by_id[name]
            if record in (None, hosted) and hosted.tasks[point] not in member.running:
                ledger.release(name, point)
                ledger.correct(node, network.code_transfer_j[node])
        if record and isinstance(order.command, Code) and record.id in ledger.leases:
            lease = ledger.leases[record.id]
            for point, plan in enumerate(lease.plans):
                begun = int(lease.hosts[point] is not None)
                if node in (hosts := [stretch.host for stretch in plan[begun:]]):
                    ledger.release(record.id, point, keep=begun + hosts.index(node))
        if isinstance(order.command, Activate) and was_awake and not ledger.is_awake(node):
            ledger.correct(node, network.wake_j[node])
        self.follow_up(self._bookings.commit(self._replanner.refilled(ledger)), cause="refusal")

    def member(self, name: str) -> Member:
        if name not in self._fleet.members or name in self._holds.removed:
            raise NotFoundError(f"no node has the id {name!r}")
        return self._fleet.members[name]

    def set_drained(self, name: str, drained: bool) -> list[Move]:
        """A drained node neither hosts nor relays, so it can be switched off.

        Resuming a node ends its other holds too.
        """
        member = self.member(name)
        others = self._holds.drained - {name}
        now_drained = others | {name} if drained else others
        self._store.save({"drained": sorted(now_drained)})
        self._holds.drained = now_drained
        if not drained:
            self._holds.lift(member)
        log.info("node.drained" if drained else "node.resumed", node=name)
        return self.mend(cause="drain")

    def change_site(self, site: Site) -> None:
        """A node that was removed stays, out of service, so that it can hand its points over."""
        self._bookings.advance()
        before = self._bookings.ledger
        if site.name != before.network.site.name:
            raise InputError(f"the name must stay {before.network.site.name!r}")
        ids = {node.id for node in site.nodes}
        leaving = tuple(node for node in before.network.nodes if node.id not in ids)
        removed = {node.id for node in leaving}
        unheard = ids - self._fleet.members.keys()
        network = Network(
            site.model_copy(update={"nodes": site.nodes + leaving}),
            before.network.excluded | removed | unheard,
            self._replanner.mesh.current(),
        )
        taken = snapshot(before)
        # As they were asked for, since the overhead that the ledger adds may have changed.
        asked = [each for record in self._bookings.leases for each in holdings(record)]
        energy_j = self._bookings.known_j | dict(taken.energy_j)
        restored = restore(network, replace(taken, energy_j=energy_j, holdings=asked))
        moves = self._bookings.commit(self._replanner.refilled(restored, taken.awake))
        self._fleet.enrol(network.ids)
        log.info(
            "site.reloaded", added=sorted(unheard), removed=sorted(removed - self._holds.removed)
        )
        announce.links(before.network, network)
        announce.capped(energy_j, network)
        self._holds.removed = removed
        self._bookings.route_changes += announce.routes(before.network, network)
        self.follow_up(moves, cause="reload")


def _said(move: Move, source: Member | None) -> str:
    if move.source is None:
        return f"placed on {move.target}"
    left = move.source if source and source.online else f"{move.source}, which is offline,"
    return f"moves from {left} to {move.target}" if move.target else f"taken off {left.rstrip(',')}"
