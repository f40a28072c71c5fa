"""Decides when an agent saves its state, and restores that state at the next start.

An orderly stop saves everything. In between, to limit wear on the SD card, tasks are written only
when a checkpoint has changed, and output only when it has had to wait, within a write budget.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from node_agent.clock import Alarm, Clock
from node_agent.output.entries import SAMPLE
from node_agent.output.outbox import Batch, Outbox
from node_agent.protocol.messages import Deploy, Trouble
from node_agent.saving.formats import (
    OUTPUT,
    TASKS,
    SavedOutput,
    SavedTasks,
    pack,
    read_saved,
    restore_output,
    snapshot_output,
)
from node_agent.saving.storage import Storage
from node_agent.task import Task

SAVE_EVERY_S = 30.0
OUTPUT_BYTES_PER_S = 2000
_FIRST_PAUSE_S = 1.0  # after a change of tasks; the pauses double from there
_ENTRY_BYTES = 16  # compressed, beside its text
_UNCLEAN_SHUTDOWN = (
    "the agent crashed or lost power, or its SD card failed: what it had neither sent nor saved "
    "is lost, and the checkpoint is the last one saved"
)


class Autosave:
    def __init__(
        self, clock: Clock, storage: Storage | None, tasks: dict[int, Task], outbox: Outbox
    ) -> None:
        self._clock, self._storage, self._tasks, self._outbox = clock, storage, tasks, outbox
        self.origin = 0
        self._alarm = Alarm(clock, self._save)
        self._fault = ""  # of the SD card, as last reported
        self._pause_s = _FIRST_PAUSE_S
        self._written: object = []
        self._has_output = False  # on the SD card
        self._output_taken_at = clock.time()
        self._output_at = -math.inf  # when the budget next allows a write

    @property
    def _incarnation(self) -> int:
        return self.origin or self._outbox.boot

    def soon(self) -> None:
        if self._storage and not (self._alarm.is_set and self._pause_s == _FIRST_PAUSE_S):
            self._pause_s = _FIRST_PAUSE_S
            self._alarm.set(0.1)

    def close(self, *, save: bool) -> None:
        self._alarm.cancel()
        if not (self._storage and save):
            return
        outbox = self._outbox
        wall_s = self._storage.wall_s()
        if self._has_output or not outbox.is_empty:
            self._write_output(self._storage, wall_s)
        if self._written != [] or self._tasks or not outbox.is_empty:
            batch = outbox.open or Batch(0, 0, ())
            pending = tuple(outbox.troubles.values())
            busy = tuple(sorted(outbox.tasks()))
            record = SavedTasks(self._specs(), self._incarnation, busy, wall_s, pending, *batch[:3])
            record = replace(record, open_usages=batch.usages, usages=tuple(outbox.usages.values()))
            self._storage.write(TASKS, lambda: pack(record))

    def restore(
        self, new_task: Callable[[Deploy], Task], new_id: Callable[[], int], *, has_slept: bool
    ) -> None:
        if (storage := self._storage) is None:
            return
        outbox, saved = self._outbox, read_saved(storage, TASKS, SavedTasks)
        if output := read_saved(storage, OUTPUT, SavedOutput):
            restore_output(outbox, *output, self._clock.time(), storage.wall_s())
            self._has_output = True
            self._output_at = self._clock.time() + self._output_bytes() / OUTPUT_BYTES_PER_S
        tasks = saved[0] if saved else SavedTasks((), 0, ())
        self.origin = tasks.origin
        unclean = () if output and output[0].wall_s == tasks.output_wall_s else tasks.busy
        if tasks.open_troubles or tasks.open_usages:
            outbox.open = Batch(
                tasks.open_boot, tasks.open_batch, tasks.open_troubles, usages=tasks.open_usages
            )
        for usage in tasks.usages:
            outbox.add_usage(usage)
        for trouble in tasks.troubles:
            outbox.note(trouble)
        kept = {each.task: each.number + 1 for each in outbox.entries() if each.kind == SAMPLE}
        for spec in tasks.tasks:
            task = self._tasks[spec.task] = new_task(spec)
            # Numbers that were used after the last save will be used again, so the series is new.
            handover, was_unclean = replace(spec.handover, series=new_id()), spec.task in unclean
            task.hold(handover, kept.get(spec.task, 0) if was_unclean else None)
            if handover.done:  # in case that report was lost
                outbox.note(Trouble(spec.task, done=handover.done))
            if spec.program and not (was_unclean or has_slept):
                task.lane.note("the agent was restarted")
        for number in unclean:
            outbox.note(Trouble(number, cuts=1))
            outbox.lane(number).note(_UNCLEAN_SHUTDOWN)
        if output or tasks.tasks or tasks.busy:
            self._written = None
            self.soon()

    def _save(self) -> None:
        assert self._storage is not None
        self._report_fault(self._storage.fault)
        specs = self._specs()
        is_overdue = self._save_output(self._storage)
        working = {number for number, task in self._tasks.items() if task.is_working}
        busy = tuple(sorted(working | self._outbox.tasks()))
        state = [
            *((s.task, s.revision, s.handover.checkpoint, s.handover.done) for s in specs),
            *busy,
        ]
        if state != self._written or is_overdue:
            self._written = state
            self._storage.write(TASKS, lambda: pack(SavedTasks(specs, self._incarnation, busy)))
        if self._tasks or self._has_output or not self._outbox.is_empty:
            self._pause_s = min(2 * self._pause_s, SAVE_EVERY_S)
            self._alarm.set(self._pause_s)

    def _save_output(self, storage: Storage) -> bool:
        """Saves overdue output if the budget allows. Returns whether any is overdue."""
        outbox, now = self._outbox, self._clock.time()
        entries, files = list(outbox.entries()), list(outbox.files())
        times = [each.taken_at for each in entries] + [each.taken_at for each in files]
        oldest_at = min(times, default=math.inf)
        # On a healthy link a sample is stored within a period.
        is_overdue = oldest_at < now - 2 * outbox.period_s
        if is_overdue and now >= self._output_at:
            self._output_at = now + self._output_bytes() / OUTPUT_BYTES_PER_S
            self._write_output(storage, storage.wall_s())
        elif self._has_output and oldest_at > self._output_taken_at:  # all of it has been stored
            self._has_output = False
            storage.write(OUTPUT, bytes)
        return is_overdue

    def _output_bytes(self) -> int:
        of_files = sum(len(each.data) for each in self._outbox.files())
        return of_files + sum(len(each.value) + _ENTRY_BYTES for each in self._outbox.entries())

    def _report_fault(self, fault: str) -> None:
        if fault:
            self._written = None  # so that it is tried again
        for task in self._tasks.values() if fault not in ("", self._fault) else ():
            task.on_fault(f"the host cannot save, so a restart would lose more: {fault}")
        self._fault = fault

    def _write_output(self, storage: Storage, wall_s: float) -> None:
        self._has_output, self._output_taken_at = True, self._clock.time()
        storage.write(OUTPUT, snapshot_output(self._outbox, self._clock.time(), wall_s))

    def _specs(self) -> tuple[Deploy, ...]:
        return tuple(replace(task.spec, handover=task.handover()) for task in self._tasks.values())
