"""The running controller, without its sockets: messages in, messages out, and a tick.

One loop calls everything here, so nothing is locked. Given a virtual clock, it runs with
simulated nodes in memory.
"""

import statistics
from collections.abc import Callable
from random import Random, SystemRandom

from controller.events import EventLog
from controller.model.disk_view import DiskView
from controller.model.site import Site
from controller.service.commands.deliveries import Deliveries
from controller.service.commands.dispatcher import Dispatcher
from controller.service.commands.held_commands import HeldCommands
from controller.service.decisions import Decisions
from controller.service.lapses import Lapses
from controller.service.leases import announce
from controller.service.leases.bookings import Bookings
from controller.service.leases.records import LeaseRecord
from controller.service.leases.site_clock import SiteClock
from controller.service.leases.store import Store
from controller.service.leases.tenants import Tenants
from controller.service.mesh.manager import MeshManager
from controller.service.nodes.batteries import Batteries
from controller.service.nodes.fleet import Fleet
from controller.service.nodes.holds import Holds
from controller.service.nodes.last_known import LastKnown
from controller.service.observers import Observers
from controller.service.output import retention
from controller.service.output.intake import SampleIntake
from controller.service.output.lease_logs import LeaseNotes
from controller.service.output.sweeper import Sweeper
from controller.service.placement.mover import Mover
from controller.service.placement.replanner import Replanner
from controller.service.queue import Queue
from controller.service.reports.batches import Batches
from controller.service.reports.completion import Completion
from controller.service.reports.dating import NodeClocks
from controller.service.reports.heartbeats import Heartbeats
from controller.service.reports.identity import Identities
from controller.service.reports.inbox import Inbox
from controller.service.reports.origins import Origins
from controller.service.storage.journal import Journal
from controller.service.storage.room import Room, Tolerating
from controller.service.timetable import Timetable
from controller.service.tracking.continuity import Continuity
from controller.service.tracking.lease_states import LeaseStates
from controller.service.tracking.tracker import Tracker
from controller.service.updates import Updates
from node_agent.clock import Alarm
from node_agent.protocol.bridging import ToBridge
from node_agent.protocol.messages import Downward, Message, Probe

TICK_S = 0.2
# How long a starting controller waits to hear from every node: on MQTT, and with radios.
ROLL_CALL_S, RADIO_ROLL_CALL_S = 5.0, 20.0
# On a large site it goes on for as long as this many answer within this time.
_RUSH_NODES, _RUSH_S = 100, 2.0
_TICKS_PER_REVIEW = 3
_STALL_S = 2.0

log = EventLog(__name__)


class Controller:
    def __init__(
        self,
        site: Site,
        store: Store,
        journal: Journal,
        clock: SiteClock,
        send: Callable[[str, Downward], None],
        tell_bridges: Callable[[ToBridge], None],
        random: Random | None = None,
        on_ready: Callable[[], None] = lambda: None,
    ) -> None:
        self.store, self.database, self.journal, self.clock = store, store.database, journal, clock
        self.observers = Observers()
        self.retention_bytes: float = retention.RETENTION_MB * 1e6
        self.connected = False
        self.site_fault = ""  # why the site file, as it now stands, is not in force
        self.ready = False  # the roll call is over
        self._on_ready = on_ready
        random = random or SystemRandom()
        held = HeldCommands(self.database.writeback, send, tell_bridges)
        self._send = send = held.send

        # Each part is built from those before it.
        self.room = Room(self.database)
        self._tolerating_disk = Tolerating(self.room)
        self.bookings = bookings = Bookings(site, store, clock, random, self._finalised)
        self.tenants = tenants = Tenants(self.database, bookings)
        self._network = network = bookings.ledger.network  # the one that the mesh was last told of
        self.fleet = fleet = Fleet(network.ids, clock.real)
        for name in network.radio_parents:
            fleet.members[name].expected_period_s = network.heartbeat_s
        self.holds = holds = Holds(bookings, fleet, clock.real, store.fact("drained", []))
        self.batteries = Batteries(bookings)
        self.mesh = mesh = MeshManager(bookings, fleet, clock.real, random, send, held.tell_bridges)
        self.samples = SampleIntake(store, self.room, clock, bookings.owner_of, mesh.is_radio, send)
        self._notes = notes = LeaseNotes(self.database, clock.wall_s)
        self._sweeper = Sweeper(self.database, bookings, self.room, self.samples)
        self.lease_states = LeaseStates(bookings, fleet, holds, clock)
        self._continuity = Continuity(bookings, fleet, store, notes)
        self.deliveries = Deliveries(clock.real, send, epoch=store.fact("epoch", 0) + 1)
        self._dispatcher = Dispatcher(
            bookings, fleet, self.deliveries, self._continuity, clock, store, notes
        )
        replanner = Replanner(bookings, fleet, holds, clock, mesh)
        followers = self.lease_states, self._dispatcher, self.samples, notes
        self.mover = Mover(bookings, fleet, holds, replanner, *followers, store, self._dispatch)
        self.decisions = Decisions(bookings, tenants, holds, self.mover, self.observers, clock)
        self.updates = Updates(bookings, tenants, self.decisions, replanner, self.mover, notes)
        self.queue = Queue(bookings, self.decisions, self.mover, clock)
        self.lapses = Lapses(bookings, self.mover, clock.real)
        self._timetable = Timetable(
            bookings, holds, self.mover, notes, self.observers, clock, self.keep_time
        )
        self.completion = Completion(bookings, fleet, self.deliveries, clock.real, self.database)
        self.inbox = self._make_inbox(random)

        store.save({"epoch": self.deliveries.epoch})
        self._ticks, self._ticked_at = 0, clock.real.time()
        self._roll_call = Alarm(clock.real, self._review_roll_call)
        self._ticker = Alarm(clock.real, self._tick)
        self._ticker.set(TICK_S)

    def close(self) -> None:
        self._ticker.cancel()
        self._roll_call.cancel()
        self._timetable.close()

    def disk_view(self) -> DiskView:
        return self.room.view()

    def flush(self, *, is_last: bool = False) -> None:
        """Save what would otherwise wait for a tick."""
        with self._tolerating_disk:
            if self.bookings.has_unsaved:
                self.bookings.commit(self.bookings.ledger)
        with self._tolerating_disk:
            self.journal.save()
            self._notes.save()
            if is_last:
                self.inbox.save()

    def set_connected(self, connected: bool) -> None:
        self.connected = connected
        if connected:
            self.fleet.excuse_silence()
            if not self.ready:
                has_radios = any(node.on_radio for node in self.bookings.ledger.network.nodes)
                self._roll_call.set(RADIO_ROLL_CALL_S if has_radios else ROLL_CALL_S)
            for name in self.fleet.members:
                self._send(name, Probe())

    def receive(self, node: str, message: Message) -> None:
        with self._tolerating_disk:
            if self.inbox.take(node, message, is_ready=self.ready):
                self._dispatch()

    def keep_time(self) -> None:
        """Act on what is booked and has come due."""
        self.bookings.advance()
        if self.ready and self.connected:
            with self._tolerating_disk:
                if self.bookings.ledger.closures:  # nothing is to start on a node that is out
                    self.mover.mend()
                self._timetable.follow()
                self._dispatch()

    def _dispatch(self) -> None:
        if self.bookings.ledger.network is not self._network:
            # Before any command, so that the bridges send it the new way.
            self._network = self.bookings.ledger.network
            self.mesh.follow(self._network)
        if self.ready:
            self.bookings.advance()
            self._dispatcher.dispatch()
            self._timetable.arm()
        elif self.fleet.is_complete():
            self._end_roll_call()

    def _make_inbox(self, random: Random) -> Inbox:
        bookings, fleet, clock, mesh = self.bookings, self.fleet, self.clock, self.mesh
        notes, continuity, send = self._notes, self._continuity, self._send
        clocks = NodeClocks(
            clock, self.store, random, send, self.samples.take, bookings.owner_of, notes
        )
        last_known = LastKnown(fleet, self.store, clock, send)
        tracker = Tracker(bookings, fleet, self.lease_states, continuity)
        steps = tracker, self.deliveries, self._dispatcher, self.mover
        origins, lag = Origins(bookings, notes, clock.real), self.lease_states.lag
        return Inbox(
            fleet,
            Identities(bookings, fleet, self.deliveries, notes, clock.real, send, mesh.is_radio),
            Heartbeats(*steps, last_known, self.batteries, mesh),
            Batches(fleet, continuity, origins, lag, self.completion, clocks, mesh, send),
            clocks,
            last_known,
            continuity,
            self.holds,
            mesh,
            send,
        )

    def _review_roll_call(self) -> None:
        """Answers that wait to be read are not missing, and must not cost points their hosts."""
        since = self.clock.real.time() - _RUSH_S
        members = self.fleet.members.values()
        if sum(member.online and member.changed_at > since for member in members) >= _RUSH_NODES:
            self._roll_call.set(_RUSH_S)
        else:
            self._end_roll_call()

    def _end_roll_call(self) -> None:
        self._roll_call.cancel()
        if not self.connected:
            return
        self.ready = True
        members = self.fleet.members.values()
        if self.clock.is_provisional:
            told_s = [s for member in members if (s := self.fleet.site_time_s(member)) is not None]
            self.clock.settle(statistics.median(told_s) if told_s else None)
        self.bookings.advance()
        self.lease_states.confirm_unseen_ends()
        if missing := [member.id for member in members if not member.online]:
            log.warning("nodes.missing", count=len(missing), nodes=missing[:20])
        self._ticker.set(0)
        self._on_ready()

    def _tick(self) -> None:
        self._ticker.set(TICK_S)
        self._ticks += 1
        last_at, self._ticked_at = self._ticked_at, self.clock.real.time()
        if self._ticked_at - last_at > _STALL_S:  # we were not listening
            self.fleet.excuse_silence()
            self.lapses.excuse_silence()
        if missed_s := self.clock.catch_up():
            log.warning("clock.caught_up", missed_s=round(missed_s))
        self.bookings.advance()
        if self.connected:
            self.mesh.tick()
            with self._tolerating_disk:
                self.inbox.tick()
        if self.ready and self.connected:
            self.fleet.mark_silent()
            for node in self._dispatcher.repeat_overdue():
                self.mesh.verify(node)
            with self._tolerating_disk:
                self._timetable.follow()
            self.lease_states.review_all(self.deliveries.deploying())
            with self._tolerating_disk:
                self.mover.mend()
                self._timetable.review()
                if self._ticks % _TICKS_PER_REVIEW == 0:
                    self._dispatcher.recheck_programs()
                    self.completion.review()
        with self._tolerating_disk:
            self.queue.expire()
            self.lapses.review()
        with self._tolerating_disk:
            self._sweeper.tick(self.retention_bytes)
        self.flush()
        if self.ready:
            with self._tolerating_disk:
                self._dispatch()
        self._make_way()

    def _make_way(self) -> None:
        """After a long tick the next is due at once, and one message would be read between them."""
        if (took_s := self.clock.real.time() - self._ticked_at) > TICK_S:
            self._ticker.set(rest_s := min(took_s, _STALL_S))
            self._ticked_at += rest_s  # we do listen meanwhile

    def _finalised(self, record: LeaseRecord) -> None:
        announce.ending(record)
        self._sweeper.ended += 1
        for observe in self.observers.of_endings:
            observe(record)
