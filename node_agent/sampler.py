"""The built-in samplers, which run for a point whose request has no program."""

import json
import math

from node_agent.board import Board, Frame, ReadResult
from node_agent.clock import Alarm, Clock
from node_agent.programs.vsn import Picture
from node_agent.protocol.limits import SAMPLE_OVERHEAD_BYTES
from node_agent.protocol.messages import Deploy
from node_agent.running import Listener
from node_agent.task import STEADY_S

PERIOD_S = 1.0
# Some sensors fail every few readings, so only continuous failure counts as a crash. A run this
# long resets the task's crash count, so failures between good readings never fail the lease.
FAILURE_TIMEOUT_S = STEADY_S
FIRST_TIMEOUT_S = 10  # enough for a device that the node has just switched on
_FAULT_PERIOD_S = 60
# A little more than what a file's parts and its label add.
_FILE_OVERHEAD, _FILE_OVERHEAD_BYTES = 1.05, 128


def _sample_period_s(value: str, rate_bps: float) -> float:
    return max(PERIOD_S, 8 * (len(value.encode()) + SAMPLE_OVERHEAD_BYTES) / rate_bps)


class BoardSampler:
    """Samples the board itself once a second, or less often if the granted rate is too low."""

    def __init__(self, clock: Clock, board: Board, spec: Deploy, listener: Listener) -> None:
        self._board = board
        self._spec = spec
        self._listener = listener
        self._must_warn = bool(spec.sensor)
        self._alarm = Alarm(clock, self._sample)
        self.resume()

    def checkpoint(self) -> bytes:
        return b""

    def halt(self) -> None:
        self._alarm.cancel()

    def resume(self) -> None:
        if self._spec.rate_bps > 0:
            self._alarm.set(0)

    stop = halt

    def _sample(self) -> None:
        value = self._board.sense(self._spec.x, self._spec.y)
        self._alarm.set(_sample_period_s(value, self._spec.rate_bps))
        if self._must_warn:
            self._must_warn = False
            reason = self._listener.sensors.why_missing(self._spec.sensor)
            self._listener.on_fault(f"{reason}; the samples are of the board itself instead")
        self._listener.on_sample(value)


class SensorSampler:
    """Reads the request's sensor once a second, or less often if the granted rate is too low."""

    def __init__(self, clock: Clock, spec: Deploy, listener: Listener) -> None:
        self._clock, self._spec, self._listener = clock, spec, listener
        self._alarm = Alarm(clock, self._ask)
        self._asked_at = self._due_at = clock.time()
        self._timeout_s: float = FIRST_TIMEOUT_S
        self._failing_since: float | None = None
        self._reported_at = -math.inf
        self._failures = self._pictures = 0
        self.resume()

    def checkpoint(self) -> bytes:
        return b""

    def halt(self) -> None:
        self._alarm.cancel()
        self._listener.sensors.forget(self._spec.sensor, self._on_reading)

    def resume(self) -> None:
        if self._spec.rate_bps > 0:
            self._alarm.set(self._due_at - self._clock.time())

    stop = halt

    def _ask(self) -> None:
        self._asked_at = self._clock.time()
        self._listener.sensors.read(self._spec.sensor, self._on_reading)

    def _on_reading(self, outcome: ReadResult) -> None:
        if isinstance(outcome, OSError):
            self._on_failure(outcome)
            return
        self._failing_since, self._timeout_s = None, FAILURE_TIMEOUT_S
        if isinstance(outcome, Picture | Frame):
            kind, data = (
                ("jpg", outcome.data) if isinstance(outcome, Frame) else ("png", outcome.png())
            )
            cost_bytes = _FILE_OVERHEAD * len(data) + _FILE_OVERHEAD_BYTES
            self._ask_again(max(PERIOD_S, 8 * cost_bytes / self._spec.rate_bps))
            self._pictures += 1
            self._listener.on_file(f"picture-{self._pictures:06}.{kind}", len(data), lambda: data)
        else:
            value = json.dumps({self._spec.sensor: outcome}, ensure_ascii=False)
            self._ask_again(_sample_period_s(value, self._spec.rate_bps))
            self._listener.on_sample(value)

    def _on_failure(self, error: OSError) -> None:
        now = self._clock.time()
        self._failures += 1
        if self._failing_since is None:
            self._failing_since = self._asked_at
        if now - self._failing_since >= self._timeout_s:
            self._listener.on_exit(str(error))
            return
        self._ask_again(PERIOD_S)
        if now - self._reported_at >= _FAULT_PERIOD_S:
            self._reported_at = now
            self._listener.on_fault(f"{error}; trying again (failures so far: {self._failures:,})")

    def _ask_again(self, period_s: float) -> None:
        self._due_at = self._asked_at + period_s
        self.resume()
