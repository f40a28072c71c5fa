"""Shares each of a board's sensors among the tasks, with a timeout on each reading."""

import math
from collections.abc import Callable

import structlog

from node_agent.board import Board, ReadResult, Size
from node_agent.clock import Clock
from node_agent.logs import Throttle
from node_agent.saving.storage import Storage
from node_agent.sensors.faults import SensorFaults

TIMEOUT_S = 10.0

OnReading = Callable[[ReadResult], None]


class SensorHub:
    def __init__(
        self,
        node: str,
        clock: Clock,
        board: Board,
        storage: Storage | None,
        on_change: Callable[[], None],
    ) -> None:
        """`on_change` is called when a sensor becomes unreadable, or reads again."""
        self.faults = SensorFaults(clock, board, storage, self._try, on_change)
        self._node, self._clock, self._board = node, clock, board
        self._waiting: dict[tuple[str, Size | None], list[OnReading]] = {}
        self._warnings = Throttle(structlog.get_logger(__name__).bind(node=node), clock.time)

    def why_missing(self, name: str) -> str:
        """Why this sensor cannot be read on this node; empty if it can."""
        if not name:
            return "the request names no `sensor`"
        if not self._board.has_sensor(name):
            return f"the operator has given {self._node} no source for the sensor {name!r}"
        return ""

    def read(self, name: str, on_reading: OnReading, size: Size | None = None) -> None:
        """Starts a reading, or joins one under way. Calls back once, perhaps before returning."""
        if reason := self.why_missing(name):
            on_reading(OSError(reason))
        elif (name, size) in self._waiting:
            self._waiting[name, size].append(on_reading)
        else:
            self._begin(name, size, [on_reading])

    def forget(self, name: str, on_reading: OnReading, size: Size | None = None) -> None:
        if on_reading in (waiting := self._waiting.get((name, size), [])):
            waiting.remove(on_reading)

    def _try(self, name: str) -> None:
        self.read(name, lambda _: None)

    def _begin(self, name: str, size: Size | None, waiting: list[OnReading]) -> None:
        def finish(outcome: ReadResult) -> None:
            if self._waiting.get((name, size)) is not waiting:  # it has timed out
                return
            del self._waiting[name, size]
            timer.cancel()
            outcome = self._checked(name, outcome)
            self.faults.note(name, has_failed=isinstance(outcome, OSError), is_sized=bool(size))
            for on_reading in waiting:
                on_reading(outcome)

        self._waiting[name, size] = waiting
        timeout = TimeoutError(f"it gave no answer for {TIMEOUT_S:g} s")
        timer = self._clock.call_later(TIMEOUT_S, lambda: finish(timeout))
        self._board.read_sensor(name, finish, size)

    def _checked(self, name: str, outcome: ReadResult) -> ReadResult:
        if isinstance(outcome, float) and not math.isfinite(outcome):
            outcome = OSError(f"it gave {outcome}")
        if not isinstance(outcome, OSError):
            return outcome
        error = OSError(f"cannot read the sensor {name!r}: {outcome}")
        if name not in self.faults.unreadable:
            self._warnings.warning("board.unreadable", reason=str(error))
        return error
