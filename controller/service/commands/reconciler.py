"""The next command for a node: each way that it can differ from the ledger, with its repair.

| The node                               | Repair                                           |
|----------------------------------------|--------------------------------------------------|
| may have got a deploy that is obsolete | remove, or migrate if it held the point before   |
| has another parent than its route      | route                                            |
| sleeps, but hosts or relays            | activate                                         |
| runs a point that has moved            | migrate; remove once the new host runs it        |
| runs a point of no open lease          | remove, unless it is about to end by itself      |
| lacks a point, or knows another end    | deploy, with the old host's handover if it lives |
| runs a point from before an update     | deploy; migrate and remove first if it needs to  |
| lacks the program of a point           | code, chunk by chunk, after all else             |
| is awake for nothing                   | sleep                                            |
| lacks the program of a stretch ahead   | code, so that it can start at once               |

The order to go down is not among these: `sleep.orders` gives it once a node needs none of them.

Nothing here changes any state. One instance serves one pass over unchanged bookings and reports.
"""

import json
from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property

from controller.model.request import Request
from controller.service.commands.crowding import Crowding
from controller.service.commands.deliveries import Order
from controller.service.leases.bookings import Bookings
from controller.service.leases.lifecycle import State
from controller.service.leases.records import LeaseRecord
from controller.service.leases.site_clock import SiteClock
from controller.service.leases.store import Store
from controller.service.nodes.fleet import Fleet, Member
from node_agent.protocol import messages
from node_agent.protocol.capabilities import Capability

_LARGEST_CHUNK_BYTES = 256_000


class Wait(Enum):
    """The node differs from the ledger, but another node or the clock has to move first."""

    WAIT = auto()


Step = Order | Wait


class Reconciler:
    def __init__(self, bookings: Bookings, fleet: Fleet, clock: SiteClock, store: Store) -> None:
        self._ledger, self._leases = bookings.ledger, bookings.leases
        self._fleet, self._clock, self._store = fleet, clock, store

    def next_step(self, member: Member) -> Step | None:
        waiting = None
        for step in self._steps(member):
            if isinstance(step, Order):
                return step
            waiting = step
        return waiting

    def _steps(self, member: Member) -> Iterator[Step]:
        assert member.report is not None
        ledger, network = self._ledger, self._ledger.network
        node = network.index[member.id]
        parent = network.ids[network.parent[node]] if network.hops[node] > 0 else ""
        wanted = {self._leases.by_id[name].tasks[point] for name, point in ledger.hosted[node]}
        for task in sorted(member.doubtful - wanted - set(member.running)):
            yield Order(
                messages.Migrate(task=task, stop=True)
                if task in member.tasks
                else messages.Remove(task=task)
            )
        if network.reachable[node] and member.report.route != messages.route_tag(parent):
            yield Order(messages.Route(parent=parent))
        if ledger.is_awake(node) and not member.report.awake:
            yield Order(messages.Activate(), request=next(reversed(ledger.served[node]))[0])

        for task in member.tasks:
            if task not in wanted:
                yield self._retire(member, node, task)
        for task in sorted(wanted):
            yield from self._start(member, node, task)
        for task in sorted(wanted):
            yield from self._deliver(member, task)
        if member.report.awake and not ledger.is_awake(node) and not member.running:
            yield Order(messages.Sleep())
        for stay in sorted(ledger.stays[node]) if ledger.ahead else ():
            record = self._leases.by_id[ledger.leases[stay.name].request.id]
            if stay.from_s > ledger.now_s and record.state is not State.WAITING:
                yield from self._send_code(member, record, stay.point)

    def _retire(self, member: Member, node: int, task: int) -> Step:
        record = self._leases.by_task.get(task)
        if record is None:
            return Order(messages.Remove(task=task, remaining_s=0))
        point = task - record.first_task
        end_s = record.progress.run_ended_s if record.state.is_pending else record.end_s
        remaining_s = max(round(self._clock.real_seconds_until(end_s)), 0)
        remove = Order(messages.Remove(task=task, remaining_s=remaining_s), record.id, point)
        running = task in member.running
        in_the_way = running and self._crowding.affects(record.request, node)

        if not record.state.is_active:
            overdue = -self._clock.real_seconds_until(end_s) > member.period_s / 5
            return remove if in_the_way or overdue else Wait.WAIT
        is_handed_over = point in record.checkpoints.handed_over
        if (host := record.hosts[point]) is None:
            # Held, so that its checkpoint is there when the point finds a host again.
            # The answer to the stop may have been lost, or gone with a restart of the controller.
            is_known = is_handed_over or point in record.checkpoints.at_shutdown
            is_wanted = running or not (is_known or self._fleet.holders(task)[1:])
            stop = Order(messages.Migrate(task=task, stop=True), record.id, point)
            return stop if is_wanted else Wait.WAIT
        target = self._fleet.members[host]
        if task in target.running or point in record.progress.finished:
            return remove
        if not running and any(task in other.running for other in self._fleet.holders(task)):
            return remove  # its copy is the older one
        if self._is_ready(target, record) and (in_the_way or not is_handed_over):
            return Order(messages.Migrate(task=task, stop=in_the_way), record.id, point)
        return Wait.WAIT

    def _start(self, member: Member, node: int, task: int) -> Iterator[Step]:
        record = self._leases.by_task[task]
        point = task - record.first_task
        is_behind = member.is_behind(task, record.revision)
        if is_behind and task in member.tasks and (step := self._renew(member, node, task)):
            yield step
        elif task in member.running:
            if member.deadlines.get(task) != record.end_s:
                yield self._deploy(record, point, messages.Handover(0, 0))
        elif point not in record.progress.finished:
            handover = record.checkpoints.handed_over.get(point)
            elsewhere = any(holder is not member for holder in self._fleet.holders(task))
            is_ready = self._is_ready(member, record) and (handover or not elsewhere)
            is_ready = is_ready and not self._awaits_shrinking(member)
            if not is_ready or self._crowding.affects(record.request, node):
                yield Wait.WAIT
            else:
                yield self._deploy(record, point, handover or self._as_stored(record, point))

    def _renew(self, member: Member, node: int, task: int) -> Step | None:
        """The next step of an update, or None if the usual steps serve."""
        record = self._leases.by_task[task]
        point = task - record.first_task
        if not self._is_ready(member, record):
            return None
        if self._crowding.affects(record.request, node) and task in member.running:
            return Wait.WAIT
        if member.can(Capability.UPDATE_IN_PLACE):
            return (
                self._deploy(record, point, messages.Handover(0, 0))
                if task in member.running
                else None
            )
        has_handed_over = task not in member.running and point in record.checkpoints.handed_over
        command = (
            messages.Remove(task=task)
            if has_handed_over
            else messages.Migrate(task=task, stop=True)
        )
        return Order(command, record.id, point)

    def _awaits_shrinking(self, member: Member) -> bool:
        """The ledger counts an update's smaller needs at once, while the old program runs on."""
        records = ((task, self._leases.by_task.get(task)) for task in member.running)
        return any(
            member.id in record.hosts and member.is_behind(task, record.revision)
            for task, record in records
            if record and record.progress.has_shrunk
        )

    def _as_stored(self, record: LeaseRecord, point: int) -> messages.Handover:
        """A handover from stored progress. With series 0, a node prefers its own saved state."""
        next_number, done = self._store.progress(record.tasks[point])
        left = record.checkpoints.at_shutdown.get(point, messages.Handover(0, 0))
        next_number, done = max(next_number, left.next_number), max(done, left.done)
        return replace(left, series=0, next_number=next_number, done=done)

    def _deliver(self, member: Member, task: int) -> Iterator[Order]:
        record = self._leases.by_task[task]
        if task not in member.running or member.is_behind(task, record.revision):
            yield from self._send_code(member, record, task - record.first_task)

    def _send_code(self, member: Member, record: LeaseRecord, point: int) -> Iterator[Order]:
        if (digest := record.request.program) and not member.has_program(digest):
            so_far = member.programs.get(digest) or messages.Transfer(0, 0)
            count = min(so_far.chunk_bytes, _LARGEST_CHUNK_BYTES)
            size, data = self._store.program_chunk(digest, so_far.received, count)
            chunk = messages.Code(program=digest, size=size, offset=so_far.received, data=data)
            yield Order(chunk, record.id, point)

    def _is_ready(self, member: Member, record: LeaseRecord) -> bool:
        is_awake = member.is_up and member.report is not None and member.report.awake
        return is_awake and member.has_program(record.request.program)

    def _deploy(self, record: LeaseRecord, point: int, handover: messages.Handover) -> Order:
        request, cadence = record.request, record.history.cadence
        x, y = self._ledger.network.place_of(request.points[point])
        lease = self._ledger.leases[record.id]
        host = self._ledger.network.nodes[lease.hosts[point] or 0]
        command = messages.Deploy(
            task=record.tasks[point],
            request=request.id,
            point=point,
            x=x,
            y=y,
            remaining_s=record.end_s - self._clock.now_s(),
            rate_bps=request.rate_bps,
            memory_kb=lease.request.memory_kb,
            cpu_mips=request.cpu_mips,
            power_w=request.power_w,
            sensor=request.sensor or "",
            handover=handover,
            site_s=self._clock.now_s(),
            program=request.program or "",
            settings=json.dumps(request.settings) if request.settings else "",
            cpu_share=request.cpu_mips / host.cpu_mips if host.cpu_mips else 0.0,
            revision=record.revision,
            max_silence_s=request.max_silence_s or 0.0,
            retries=request.retries,
            period_s=request.period_s or 0.0,
            first_reading_s=cadence.from_s if cadence else 0.0,
            on_trial=record.fallback is not None,
        )
        return Order(command, request.id, point)

    @cached_property
    def _crowding(self) -> Crowding:
        return Crowding(self._ledger, self._leftovers())

    def _leftovers(self) -> Iterator[tuple[Request, int]]:
        index = self._ledger.network.index
        for record in (each for each in self._leases.by_id.values() if each.senders):
            for task, host in zip(record.tasks, record.hosts, strict=True):
                for holder in self._fleet.holders(task):
                    belongs = holder.id == host and record.state.is_active
                    if not belongs and task in holder.running:
                        yield self._ledger.network.site.booked(record.request), index[holder.id]
