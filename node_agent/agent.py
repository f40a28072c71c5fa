"""The node's state machine: obey commands, end leases on time, and say what runs.

It does no I/O of its own, so the same agent serves a real board and a simulated one.
"""

from collections.abc import Callable
from dataclasses import replace
from random import Random, SystemRandom

import structlog

from node_agent.board import Board
from node_agent.clock import Alarm, Clock
from node_agent.output.outbox import Outbox
from node_agent.protocol.limits import HEARTBEAT_S
from node_agent.protocol.messages import (
    KINDS,
    PROGRAM_MISSING,
    STALE,
    Ack,
    Activate,
    Code,
    Command,
    Deploy,
    Handover,
    Heartbeat,
    Message,
    Migrate,
    Parting,
    Probe,
    Receipt,
    Remove,
    Route,
    Sleep,
    Time,
    Transfer,
    Upward,
    route_tag,
)
from node_agent.running import Listener, Run, Runner
from node_agent.sampler import Sampler
from node_agent.saving.autosave import Autosave
from node_agent.saving.card import Card
from node_agent.sensors.hub import SensorHub
from node_agent.sensors.sampler import SensorSampler
from node_agent.task import Task

_ENDED_KEPT = 32
CHUNK_BYTES = 32_000  # of samples or code in one message


class CommandError(Exception):
    """The node cannot do what it was told. The message goes back in the acknowledgement."""


class Agent:
    def __init__(
        self,
        node: str,
        clock: Clock,
        board: Board,
        send: Callable[[Upward], None],
        heartbeat_s: float = HEARTBEAT_S,
        random: Random | None = None,
        lease_clock: Clock | None = None,
        runner: Runner | None = None,
        chunk_bytes: int = CHUNK_BYTES,
        card: Card | None = None,
    ) -> None:
        """A simulation may count leases down on a faster clock than the one that paces messages."""
        self._random = random or SystemRandom()
        self.boot = self._fresh_id()
        self.tasks: dict[int, Task] = {}
        self.outbox = Outbox(clock, send, self._fresh_id, self.boot, heartbeat_s, chunk_bytes)
        self.outbox.on_delivered = self._delivered
        self._node = node
        self._runner = runner
        self._chunk_bytes = chunk_bytes
        self._clock = clock
        self._lease_clock = lease_clock or clock
        self._board = board
        self._sensors = SensorHub(node, clock, board)
        self._send = send
        self.heartbeat_s = heartbeat_s
        self._log = structlog.get_logger(__name__).bind(node=node)
        self._awake = self._is_closed = False
        self._route = 0
        self._beat = 0
        self._just_ended: dict[int, Handover] = {}
        self._site_offset_s: float | None = None
        self._obeyed = (0, 0)
        self._outcome: tuple[str, Handover | None, Transfer | None] = ("", None, None)
        self._autosave = Autosave(clock, card, self.tasks, self.outbox)
        # What was saved is only held. Whether it runs again is for the controller to say.
        self._autosave.restore(self._new_task, self._fresh_id)
        self._pulse = Alarm(clock, self._keep_beating)
        # A random phase keeps nodes that were switched on together from reporting together.
        self._pulse.set(heartbeat_s * self._random.random())

    def connected(self) -> None:
        """The link is up, for the first time or again."""
        if not self._is_closed:
            self._send(self._report())
            self.outbox.flush()

    def receive(self, message: Message) -> None:
        if self._is_closed:
            return
        match message:
            case Command():
                self._obey(message)
            case Probe(mark=mark) if mark:
                self._send(Time(self.boot, mark, self.outbox.clock_ms()))
            case Probe(period_s=period_s):
                if period_s:
                    self._set_period(period_s)
                self._send(self._report())
            case Receipt():
                self.outbox.confirm(message)

    def close(self, *, save: bool = True) -> None:
        """Without `save`, as a power cut would."""
        self._is_closed = True
        self._pulse.cancel()
        for task in self.tasks.values():
            task.close()
        self._board.set_load(())
        left = {number: task.handover() for number, task in self.tasks.items() if task.spec.program}
        if save and left:
            self._send(Parting(self.boot, tuple(left), tuple(left.values())))
        self._autosave.close(save=save)
        self.outbox.close()

    def _obey(self, command: Command) -> None:
        order = (command.epoch, command.seq)
        if command.boot != self.boot or order < self._obeyed:
            self._send(Ack(*order, self._report(), error=STALE))
            return
        if order > self._obeyed:
            self._obeyed = order
            try:
                self._outcome = ("", *self._execute(command))
            except (CommandError, OSError) as error:
                self._outcome = (str(error), None, None)
                self._log.warning("agent.refused", command=KINDS[type(command)], reason=str(error))
        task = self.tasks.get(command.task) if isinstance(command, Deploy) else None
        ack = Ack(command.epoch, command.seq, self._report(), *self._outcome)
        self._send(replace(ack, revision=task.spec.revision) if task else ack)

    def _execute(self, command: Command) -> tuple[Handover | None, Transfer | None]:
        match command:
            case Activate():
                self._set_awake(True)
            case Sleep():
                if self._running():
                    raise CommandError("tasks are running")
                self._set_awake(False)
            case Route():
                self._board.set_parent(command.parent)
                self._route = route_tag(command.parent)
            case Deploy():
                self._deploy(command)
            case Migrate():
                return self._hand_over(command), None
            case Code(program=program, size=size, offset=offset, data=data):
                received = self._programs().cache.receive(program, size, offset, data)
                return None, Transfer(received, self._chunk_bytes)
            case Remove():
                self._remove(command.task, command.remaining_s)
        return None, None

    def _programs(self) -> Runner:
        if self._runner is None:
            raise CommandError("this node runs no programs")
        return self._runner

    def _launch(self, spec: Deploy, checkpoint: bytes, listener: Listener) -> Run:
        if spec.program:
            return self._programs().start(self._node, spec, checkpoint, listener)
        if self._board.has_sensor(spec.sensor):
            return SensorSampler(self._clock, spec, listener)
        return Sampler(self._clock, self._board, spec, listener)

    def _set_awake(self, awake: bool) -> None:
        if awake != self._awake:
            self._board.set_awake(awake)
            self._awake = awake

    def _deploy(self, spec: Deploy) -> None:
        if not self._awake:
            raise CommandError("the node is asleep")
        held = self.tasks.get(spec.task)
        task = held or self._new_task(spec)
        if task.is_running:
            task.end_in(spec.remaining_s)
        if task.is_running and task.is_outdated_by(spec):
            if spec.program and self._programs().cache.read(spec.program) is None:
                raise CommandError(PROGRAM_MISSING)  # the old one runs until it is here
            task.stop()
        if not task.is_running:
            self._start(task, spec, task.handover() if held else self._just_ended.get(spec.task))
        if spec.site_s is not None:
            self._site_offset_s = spec.site_s - self._lease_clock.time()

    def _start(self, task: Task, spec: Deploy, known: Handover | None) -> None:
        """A handover from another host is newer than the one that this node knows."""
        handover = told = spec.handover
        if told.series and known and not told.checkpoint:
            handover = replace(told, checkpoint=known.checkpoint)
        elif not told.series:
            known = known or replace(told, series=self._fresh_id())
            next_number, done = max(known.next_number, told.next_number), max(known.done, told.done)
            handover = replace(known, next_number=next_number, done=done)
        try:
            task.start(spec, handover, self._launch)
            task.end_in(spec.remaining_s)
            self.tasks[spec.task] = task
        finally:
            self._board.set_load(self._running())
        self._just_ended.pop(spec.task, None)
        self._autosave.soon()
        self._log.info("task.started", request=spec.request, point=spec.point)

    def _new_task(self, spec: Deploy) -> Task:
        lane = self.outbox.lane(spec.task)
        return Task(
            spec, self._clock, self._lease_clock, lane, self._sensors, self._end, self._exited
        )

    def _hand_over(self, command: Migrate) -> Handover | None:
        if (task := self.tasks.get(command.task)) is None:  # its lease has just ended
            return None
        if command.stop:
            task.stop()
            self._board.set_load(self._running())
        return task.handover()

    def _remove(self, number: int, remaining_s: float | None) -> None:
        if (task := self.tasks.pop(number, None)) is None:
            return
        task.close()
        task.lane.wind_up(remaining_s or 0)
        if remaining_s == 0:  # an extension may be on its way, or an update of a failed lease
            self._just_ended[number] = task.handover()
            if len(self._just_ended) > _ENDED_KEPT:
                del self._just_ended[next(iter(self._just_ended))]
        self._board.set_load(self._running())
        self._autosave.soon()
        self._log.info("task.stopped", request=task.spec.request, point=task.spec.point)

    def _end(self, task: Task) -> None:
        self._remove(task.spec.task, 0)
        self._send(self._report())

    def _delivered(self) -> None:
        self._autosave.soon()
        self._send(self._report())

    def _exited(self, task: Task, cause: str) -> None:
        spec = task.spec
        if not cause:
            self._autosave.soon()
            return
        self._log.info("task.crashed", request=spec.request, point=spec.point, reason=cause)
        if task.has_failed:
            self._board.set_load(self._running())
            self._send(self._report())

    def _running(self) -> list[Deploy]:
        return [task.spec for task in self.tasks.values() if task.is_running]

    def _set_period(self, period_s: float) -> None:
        period_s = min(max(period_s, 0.1), 3600)
        if period_s != self.heartbeat_s:
            self.heartbeat_s = self.outbox.period_s = period_s
            self._pulse.set(period_s * self._random.random())

    def _keep_beating(self) -> None:
        self._pulse.set(self.heartbeat_s)
        self._send(self._report())

    def _report(self) -> Heartbeat:
        self._beat += 1
        reading, offset_s = self._board.read(), self._site_offset_s
        return Heartbeat(
            self.boot,
            self._beat,
            *self._obeyed,
            period_s=self.heartbeat_s,
            awake=self._awake,
            route=self._route,
            battery_j=reading.battery_j,
            cpu_percent=reading.cpu_percent,
            memory_kb=reading.memory_kb,
            running=tuple(sorted(spec.task for spec in self._running())),
            held=tuple(sorted(n for n, task in self.tasks.items() if not task.is_running)),
            failed=tuple(sorted(n for n, task in self.tasks.items() if task.has_failed)),
            guards=int(self._runner.guards) if self._runner else 0,
            site_s=None if offset_s is None else round(self._lease_clock.time() + offset_s, 2),
            unsent=tuple(sorted(self.outbox.tasks() - self.tasks.keys())),
        )

    def _fresh_id(self) -> int:
        return self._random.randrange(1, 2**28)
