"""The running controller, without its sockets: messages and requests in, messages out.

One loop calls everything here, so nothing is locked. Given a virtual clock, it runs with
simulated nodes in memory.
"""

import contextlib
from collections.abc import Callable
from random import Random, SystemRandom

from controller.admission.decide import Proposal, judge
from controller.admission.decision import Decision, Move
from controller.errors import DuplicateError, NotFoundError
from controller.model.ledger import Ledger
from controller.model.site import Site
from controller.service import announce, data
from controller.service.books import Books
from controller.service.courier import Courier, Order
from controller.service.database import StoreError
from controller.service.fleet import ROLL_CALL_S, Fleet, Member
from controller.service.gauges import JUMP_SHARE, Gauges
from controller.service.journal import EventLog, Journal
from controller.service.records import LeaseRecord
from controller.service.samples import SampleIntake
from controller.service.site_clock import SiteClock
from controller.service.steering import Steering
from controller.service.store import Store
from controller.service.upkeep import Upkeep
from controller.views import LeaseState, Outcome
from node_agent.clock import Alarm
from node_agent.logs import Throttle
from node_agent.protocol.messages import (
    STALE,
    Ack,
    Activate,
    Code,
    Deploy,
    Downward,
    Gone,
    Heartbeat,
    Message,
    Probe,
    Samples,
)

TICK_S = 0.2
_TICKS_PER_SWEEP = 300

log = EventLog(__name__)


class Controller:
    def __init__(
        self,
        site: Site,
        store: Store,
        journal: Journal,
        clock: SiteClock,
        send: Callable[[str, Downward], None],
        random: Random | None = None,
    ) -> None:
        self.store = store
        self.journal = journal
        self.clock = clock
        self.books = Books(site, store, clock, random or SystemRandom())
        self.fleet = Fleet(self.books.ledger.network.ids, clock.real)
        self.samples = SampleIntake(store, clock, self.books.owner_of, send)
        self.retention_bytes: float = data.RETENTION_MB * 1e6
        self.courier = Courier(clock.real, send, epoch=0)
        self.connected = False
        self.ready = False  # the roll call is over
        self.on_ready: Callable[[], None] = lambda: None
        self.on_decision: Callable[[Decision], None] = lambda decision: None
        self.on_final: Callable[[LeaseRecord], None] = lambda record: None

        self._send = send
        self._steering = Steering(self.books, self.fleet, self.courier, clock, store)
        self._upkeep = Upkeep(self.books, self.fleet, clock)
        self._gauges = Gauges()
        self._ticks = 0
        self._warnings = Throttle(log, clock.real.time)
        self._steering.on_refused = self._refused
        self.books.on_final = self._finalised
        self._begin_epoch(store.fact("epoch", 0) + 1)
        self._roll_call = Alarm(clock.real, self._end_roll_call)
        self._ticker = Alarm(clock.real, self._tick)
        self._ticker.set(TICK_S)

    def close(self) -> None:
        self._ticker.cancel()
        self._roll_call.cancel()
        self.samples.close()
        with contextlib.suppress(StoreError):
            self.journal.save()

    def set_connected(self, connected: bool) -> None:
        self.connected = connected
        if connected:
            self.fleet.excuse_silence()
            if not self.ready:
                self._roll_call.set(ROLL_CALL_S)
            for name in self.fleet.members:
                self._send(name, Probe())

    def receive(self, node: str, message: Message) -> None:
        if (member := self.fleet.members.get(node)) is None:
            self._warnings.warning("node.unknown", node=node[:80])
            return
        try:
            self._take(member, message)
        except StoreError as error:
            self._warnings.warning("store.failed", reason=str(error))

    def ledger_for(self, name: str) -> Ledger:
        """A copy of the ledger as it is now, for a strategy to place request `name` on."""
        if (record := self.books.find(name)) is not None:
            raise DuplicateError(f"duplicate id {name!r}: that lease is {record.state}")
        self._mend()
        return self.books.ledger.copy()

    def conclude(self, proposal: Proposal) -> Outcome:
        """Judge a proposal on the ledger as it is by now. An admission is on disk on return."""
        self.books.advance()
        decision = judge(self.books.ledger, proposal)
        moves = self.books.admit(decision.request, decision.ledger) if decision.admitted else []
        outcome = announce.decision(decision)
        self._follow_up(moves, cause=decision.request.id)
        self.on_decision(decision)
        return outcome

    def cancel(self, name: str) -> LeaseRecord:
        self.books.advance()
        record = self.lease(name)
        if record.state.holds_resources:
            self._close(record, LeaseState.CANCELLED)
        return record

    def lease(self, name: str) -> LeaseRecord:
        if (record := self.books.find(name)) is None:
            raise NotFoundError(f"no lease has the id {name!r}")
        return record

    def _take(self, member: Member, message: Message) -> None:
        match message:
            case Heartbeat():
                log.debug("node.heartbeat", node=member.id, **vars(message))
                self._outrank(message)
                has_changed = self._steering.hear(member, message)
                self._fail_crashing(member)
                self._read_battery(member, message)
                if has_changed:
                    self._steer()
            case Ack():
                self._outrank(message.report)
                self._steering.acknowledged(member, message)
                self._fail_crashing(member)
                self._steer()
            case Samples():
                self.fleet.note_life(member, message.boot)
                self.samples.take(member.id, message)
            case Gone() if member.report and member.report.boot == message.boot:
                self.fleet.suspect(member)
                self._send(member.id, Probe())

    def _outrank(self, report: Heartbeat) -> None:
        """A node remembers a later epoch than ours when our state was wiped or rolled back."""
        if report.epoch > self.courier.epoch:
            self._begin_epoch(report.epoch + 1)

    def _begin_epoch(self, epoch: int) -> None:
        self.store.save({"epoch": epoch})
        self.courier.epoch = epoch

    def _steer(self) -> None:
        if self.ready:
            self.books.advance()
            self._steering.steer()
        elif all(member.online for member in self.fleet.members.values()):
            self._end_roll_call()

    def _end_roll_call(self) -> None:
        self._roll_call.cancel()
        if not self.connected:
            return
        self.ready = True
        if missing := [m.id for m in self.fleet.members.values() if not m.online]:
            log.warning("nodes.missing", count=len(missing), nodes=missing[:20])
        self._ticker.set(0)
        self.on_ready()

    def _tick(self) -> None:
        self._ticker.set(TICK_S)
        try:
            self.books.advance()
            if self.ready and self.connected:
                self.fleet.mark_silent()
                self._steering.repeat_overdue()
                self._review_endings()
                self._mend()
            if self.books.has_unsaved:
                self.books.commit(self.books.ledger)
            self.journal.save()
            self._prune()
        except StoreError as error:
            self._warnings.warning("store.failed", reason=str(error))
        if self.ready:
            self._steer()

    def _review_endings(self) -> None:
        awaited = self._steering.awaited_tasks()
        for record in self.books.leases:
            self._steering.progress.review(record, may_expire=awaited.isdisjoint(record.tasks))

    def _mend(self) -> None:
        self.books.advance()
        before = self.books.ledger.network
        if (ledger := self._upkeep.mended()) is not None:
            moves = self.books.commit(ledger)
            if ledger.network is not before:
                announce.routes(ledger.network)
            self._follow_up(moves, cause="recovery")

    def _follow_up(self, moves: list[Move], cause: str) -> None:
        for move in moves:
            announce.move(move, cause)
            record = self.books.leases.by_id[move.request]
            source = self.fleet.members.get(move.source or "")
            if not (source and source.online and move.target):
                self.books.interrupt(record)
            if move.target:
                self.samples.watch_move(record, move.point, move.target)
            self._steering.progress.review(record)
        self._steer()

    def _refused(self, member: Member, order: Order, reason: str) -> None:
        """A node that cannot wake, take code or start a point gives its new points up."""
        if reason == STALE or not isinstance(order.command, Activate | Code | Deploy):
            return
        self._upkeep.note_refusal(member)
        self.books.advance()
        ledger = self.books.ledger.copy()
        for name, point in ledger.hosted[ledger.network.index[member.id]]:
            is_concerned = order.point is None or (name, point) == (order.request, order.point)
            if is_concerned and self.books.leases.by_id[name].tasks[point] not in member.running:
                ledger.release(name, point)
        moves = self.books.commit(ledger)
        self._mend()
        self._follow_up(moves, cause="refusal")

    def _read_battery(self, member: Member, report: Heartbeat) -> None:
        network = self.books.ledger.network
        node = network.index[member.id]
        if report.battery_j is None or not network.on_battery[node] or report is not member.report:
            return
        self.books.advance()
        capacity_j = float(network.battery_j[node])
        gap_j = min(max(report.battery_j, 0), capacity_j) - self.books.ledger.energy_j(node)
        if change_j := self._gauges.correction_j(member.id, gap_j, capacity_j):
            self.books.correct_battery(node, change_j)
            announce.battery(member.id, change_j, is_new=change_j > JUMP_SHARE * capacity_j)

    def _fail_crashing(self, member: Member) -> None:
        for task in member.report.failed if member.report else ():
            record = self.books.leases.by_task.get(task)
            if record and record.state.holds_resources:
                reason = f"the program keeps crashing on {member.id}"
                self._close(record, LeaseState.FAILED, reason)

    def _close(self, record: LeaseRecord, state: LeaseState, reason: str = "") -> None:
        self.books.close(record, state, reason)
        self._steering.unsettle(m.id for task in record.tasks for m in self.fleet.holders(task))
        self._steer()

    def _prune(self) -> None:
        self._ticks += 1
        data.prune_samples(self.store.database, self.retention_bytes)
        if self._ticks % _TICKS_PER_SWEEP == 0:
            data.prune_history(self.store.database)

    def _finalised(self, record: LeaseRecord) -> None:
        announce.ending(record)
        self.on_final(record)
