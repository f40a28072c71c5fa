"""Manages a node's tasks: starts, updates, hands over, ends and saves them."""

from collections.abc import Callable
from dataclasses import replace

import structlog

from node_agent.board import Board
from node_agent.clock import Clock
from node_agent.output.outbox import Outbox
from node_agent.periods import CHECKPOINT_PREFIX
from node_agent.programs.cache import ProgramCache
from node_agent.protocol.messages import PROGRAM_MISSING, Deploy, Handover
from node_agent.running import Run, Runner
from node_agent.sampler import Sampler
from node_agent.saving.autosave import Autosave
from node_agent.saving.storage import Storage
from node_agent.sensors.hub import SensorHub
from node_agent.task import Task

_ENDED_KEPT = 32


class Hosting:
    """The tasks of one node. A method raises OSError to refuse a command."""

    def __init__(
        self,
        node: str,
        clock: Clock,
        lease_clock: Clock,
        board: Board,
        runner: Runner | None,
        storage: Storage | None,
        outbox: Outbox,
        new_id: Callable[[], int],
        on_change: Callable[[], None],
        has_slept: bool,
    ) -> None:
        """`on_change` is called when the tasks change without a command, as when a lease ends."""
        self.tasks: dict[int, Task] = {}
        self._node, self._board, self._runner, self._outbox = node, board, runner, outbox
        self._clock, self._lease_clock = clock, lease_clock
        self._new_id, self._on_change = new_id, on_change
        self.sensors = SensorHub(node, clock, board, storage, on_change)
        self._log = structlog.get_logger(__name__).bind(node=node)
        self._just_ended: dict[int, Handover] = {}
        self._autosave = Autosave(clock, storage, self.tasks, outbox)
        # Saved tasks are restored as held. The controller decides whether they run again.
        self._autosave.restore(self._new_task, new_id, has_slept=has_slept)
        outbox.on_delivered = self._delivered

    @property
    def cache(self) -> ProgramCache:
        return self._programs().cache

    @property
    def origin(self) -> int:
        return self._autosave.origin

    def running(self) -> list[Deploy]:
        return [task.spec for task in self.tasks.values() if task.is_running]

    def deploy(self, spec: Deploy) -> None:
        held = self.tasks.get(spec.task)
        task = held or self._new_task(spec)
        if task.is_running:
            task.end_in(spec.remaining_s)
        if task.is_running and task.is_outdated_by(spec):
            if spec.program and self.cache.read(spec.program) is None:
                raise OSError(PROGRAM_MISSING)  # the old one runs until it is here
            task.stop()
        if not task.is_running:
            self._start(task, spec, task.handover() if held else self._just_ended.get(spec.task))

    def hand_over(self, number: int, *, stop: bool) -> Handover | None:
        if (task := self.tasks.get(number)) is None:  # its lease has just ended
            return None
        if stop:
            task.stop()
            self._board.set_load(self.running())
        return task.handover()

    def remove(self, number: int, remaining_s: float | None) -> None:
        if (task := self.tasks.pop(number, None)) is None:
            return
        task.close()
        task.lane.finish(remaining_s or 0)
        if remaining_s == 0:  # an extension may be on its way, or an update of a failed lease
            self._just_ended[number] = task.handover()
            if len(self._just_ended) > _ENDED_KEPT:
                del self._just_ended[next(iter(self._just_ended))]
        self._board.set_load(self.running())
        self._autosave.soon()
        self._log.info("task.stopped", request=task.spec.request, point=task.spec.point)

    def close(self, *, save: bool) -> None:
        for task in self.tasks.values():
            task.close()
        self.sensors.faults.close()
        self._board.set_load(())
        self._autosave.close(save=save)

    def _programs(self) -> Runner:
        if self._runner is None:
            raise OSError("this node runs no programs")
        return self._runner

    def _new_task(self, spec: Deploy) -> Task:
        clocks = self._clock, self._lease_clock
        parts = *clocks, self._outbox, self.sensors
        return Task(spec, *parts, self._end, self._exited, self._judged)

    def _start(self, task: Task, spec: Deploy, known: Handover | None) -> None:
        """Starts a task. A handover from another host takes priority over `known`, this node's."""
        handover = told = spec.handover
        if told.series and known and not told.checkpoint:
            handover = replace(told, checkpoint=known.checkpoint)
        elif not told.series:
            known = known or replace(told, series=self._new_id())
            next_number, done = max(known.next_number, told.next_number), max(known.done, told.done)
            handover = replace(known, next_number=next_number, done=done)
        if spec.program and handover.checkpoint.startswith(CHECKPOINT_PREFIX):
            handover = replace(handover, checkpoint=b"")
        try:
            task.start(spec, handover, self._launch)
            task.end_in(spec.remaining_s)
            self.tasks[spec.task] = task
        finally:
            self._board.set_load(self.running())
        self._just_ended.pop(spec.task, None)
        self._autosave.soon()
        self._log.info("task.started", request=spec.request, point=spec.point)

    def _launch(self, spec: Deploy, checkpoint: bytes, task: Task) -> Run:
        if spec.program:
            return self._programs().start(self._node, spec, checkpoint, task)
        return Sampler(self._clock, self._lease_clock, self._board, spec, checkpoint, task)

    def _end(self, task: Task) -> None:
        self.remove(task.spec.task, 0)
        self._on_change()

    def _delivered(self) -> None:
        self._autosave.soon()
        self._on_change()

    def _exited(self, task: Task, cause: str) -> None:
        spec = task.spec
        if not cause:
            self._autosave.soon()
            return
        self._log.info("task.crashed", request=spec.request, point=spec.point, reason=cause)

    def _judged(self) -> None:
        self._board.set_load(self.running())
        self._on_change()
