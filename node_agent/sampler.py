"""The built-in sampler, which runs for a point whose request has no program.

It reads once in each period. With no period it reads once a second, or as the rate allows.
"""

import json
import math

from node_agent.board import Board, Frame, ReadResult
from node_agent.clock import Alarm, Clock
from node_agent.periods import Periods
from node_agent.programs.vsn import Picture
from node_agent.protocol.limits import SAMPLE_OVERHEAD_BYTES
from node_agent.protocol.messages import Deploy, Trouble
from node_agent.sensors.faults import FAILING_S, WARM_UP_S, retry_pause_s
from node_agent.task import Task

PERIOD_S = 1.0
_FAULT_PERIOD_S = 60
_SHORTEST_PAUSE_S = 0.1  # or a fast simulation would do nothing but read
_END_MARGIN_S = 0.9  # a period that begins this close to the lease's end lies after it
# A little more than what a file's parts and its label add.
_FILE_OVERHEAD, _FILE_OVERHEAD_BYTES = 1.05, 128


class Sampler:
    def __init__(
        self,
        clock: Clock,
        lease_clock: Clock,
        board: Board,
        spec: Deploy,
        checkpoint: bytes,
        task: Task,
    ) -> None:
        self._clock, self._board, self._spec, self._task = clock, board, spec, task
        self._periods = Periods(lease_clock, spec, checkpoint) if spec.period_s else None
        self._next_period = Alarm(lease_clock, self._begin_period)
        self._pause = Alarm(clock, self._begin_period)
        self._alarm = Alarm(clock, self._ask)
        self._asked_at = self._due_at = clock.time()
        self._timeout_s: float = WARM_UP_S
        self._failing_since: float | None = None
        self._reported_at = -math.inf
        self._failures = self._pictures = self._missed = 0
        self._is_new = True
        self.resume()

    def checkpoint(self) -> bytes:
        return self._periods.checkpoint() if self._periods else b""

    def halt(self) -> None:
        self._cancel_alarms()
        self._task.sensors.forget(self._spec.sensor, self._on_reading)

    def resume(self) -> None:
        if self._periods and self._failing_since is None:
            self._next_period.set(self._periods.wait_s)
        elif self._spec.rate_bps > 0:
            self._alarm.set(self._due_at - self._clock.time())
            if self._periods:  # however far it has backed off, each period gets a try
                self._next_period.set(self._periods.wait_s + self._spec.period_s)

    def stop(self) -> None:
        self.halt()
        if self._periods and self._failing_since is not None:
            is_last = self._task.remaining_s < _END_MARGIN_S
            self._count_missed(self._periods.catch_up() + (is_last and self._has_begun()))

    def _cancel_alarms(self) -> None:
        for alarm in self._alarm, self._next_period, self._pause:
            alarm.cancel()

    def _has_begun(self) -> bool:
        """Whether the owed period begins within the lease."""
        assert self._periods is not None
        return self._periods.wait_s < self._task.remaining_s - _END_MARGIN_S

    def _begin_period(self) -> None:
        assert self._periods is not None
        if (
            not self._is_new
            and (left_s := self._asked_at + _SHORTEST_PAUSE_S - self._clock.time()) > 1e-3
        ):
            self._pause.set(left_s)
            return
        if self._failing_since is None:
            self._note_skipped(self._periods.catch_up())
        if self._has_begun() or self._is_new:
            self._ask()
        else:  # unless the lease is extended
            self._next_period.set(2 * _END_MARGIN_S)

    def _ask(self) -> None:
        spec, task, self._asked_at = self._spec, self._task, self._clock.time()
        self._cancel_alarms()
        has_sensor = self._board.has_sensor(spec.sensor)
        if self._is_new and spec.sensor and not has_sensor:
            reason = task.sensors.why_missing(spec.sensor)
            task.on_fault(f"{reason}; the samples are of the board itself instead")
        if self._is_new and spec.settings:
            task.lane.note("the request's settings are ignored, since it has no program")
        self._is_new = False
        if has_sensor:
            task.sensors.read(spec.sensor, self._on_reading)
        else:
            self._send_sample(self._board.sense(spec.x, spec.y))

    def _on_reading(self, outcome: ReadResult) -> None:
        if self._periods and self._failing_since is not None:
            # If it reads now, it is only known to have failed in the period of the last try.
            passed = self._periods.catch_up()
            self._count_missed(missed := passed if isinstance(outcome, OSError) else min(passed, 1))
            self._note_skipped(passed - missed)
        if isinstance(outcome, OSError):
            self._on_failure(outcome)
            return
        self._end_failure()
        if isinstance(outcome, Frame):
            self._send_picture("jpg", outcome.data)
        elif isinstance(outcome, Picture):
            self._send_picture("png", outcome.png())
        else:
            self._send_sample(json.dumps({self._spec.sensor: outcome}, ensure_ascii=False))

    def _send_sample(self, value: str) -> None:
        self._go_on(len(value.encode()) + SAMPLE_OVERHEAD_BYTES)
        self._task.on_sample(value)

    def _send_picture(self, kind: str, data: bytes) -> None:
        self._go_on(_FILE_OVERHEAD * len(data) + _FILE_OVERHEAD_BYTES)
        self._pictures += 1
        self._task.on_file(f"picture-{self._pictures:06}.{kind}", len(data), lambda: data)

    def _go_on(self, cost_bytes: float) -> None:
        if self._periods:
            self._periods.settle()
        self._ask_again(max(PERIOD_S, 8 * cost_bytes / self._spec.rate_bps))

    def _on_failure(self, error: OSError) -> None:
        """Some sensors fail every few readings, so only a lasting failure is a crash or a gap."""
        now, task = self._clock.time(), self._task
        self._failures += 1
        if self._failing_since is None:
            self._failing_since = self._asked_at
        failing_s = now - self._failing_since
        if self._spec.retries:
            self._ask_again(retry_pause_s(failing_s))
            if failing_s >= WARM_UP_S and self._reported_at < self._failing_since:
                self._reported_at = now
                task.lane.note(f"{error}; trying again until it reads")
        elif failing_s >= self._timeout_s:
            task.on_exit(str(error))
        else:
            self._ask_again(PERIOD_S)
            if now - self._reported_at >= _FAULT_PERIOD_S:
                self._reported_at = now
                task.on_fault(f"{error}; trying again (failures so far: {self._failures:,})")

    def _end_failure(self) -> None:
        since, missed = self._failing_since, self._missed
        self._failing_since, self._timeout_s, self._missed = None, FAILING_S, 0
        if since is not None and (missed or (self._spec.retries and self._reported_at >= since)):
            text = f"the sensor reads again after {self._clock.time() - since:,.0f} s"
            text += f"; readings missed: {missed:,}" if self._periods else ""
            if self._reported_at >= since:
                self._task.lane.note(text)
            else:
                self._task.lane.note_throttled("missed", text)

    def _note_skipped(self, count: int) -> None:
        """It is an upper bound, since an unclean shutdown sets the checkpoint back."""
        if count:
            cause = "the point was not running, or could not read that often"
            self._task.lane.note_throttled(
                "skipped", f"readings not taken: up to {count:,}; {cause}"
            )

    def _count_missed(self, count: int) -> None:
        if count:
            self._missed += count
            self._task.lane.report(Trouble(self._spec.task, missed=count))

    def _ask_again(self, pause_s: float) -> None:
        self._due_at = self._asked_at + pause_s
        self.resume()
