"""Tells a sensor that has failed from one that fails now and then, and tries it until it is back.

A failed sensor is *unreadable* in the heartbeat, so that the controller sends no more work for it.
No task may be left to read it then, so the node does so itself. It remembers the sensor through a
restart or a sleep.
"""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass

from node_agent.board import Board
from node_agent.clock import Alarm, Clock
from node_agent.saving.formats import SENSORS, SavedSensors, pack, read_saved
from node_agent.saving.storage import Storage

# A working DHT22 fails every few readings. Only this many failures in a row, over this long, count.
_FAILURES, FAILING_S = 5, 60
WARM_UP_S = 10  # enough for a device that the node has just switched on
_LONGEST_PAUSE_S = 60
_HOOK_SLOWDOWN = 10  # for tries that have to switch the sensors on


def retry_pause_s(failing_s: float) -> float:
    """The back-off: a tenth of the fault's age, so the wait adds little to the gap."""
    return min(max(failing_s / 10, 1), _LONGEST_PAUSE_S)


@dataclass
class _Fault:
    sensor: str
    since: float
    retry: Alarm
    failures: int = 0
    is_sized: bool = False  # the last failure was of a picture whose size a tenant chose
    is_blamed: bool = False  # so a plain reading is under way, which decides
    is_unreadable: bool = False
    powered_at: float | None = None  # while a try has switched the sensors on


class SensorFaults:
    def __init__(
        self,
        clock: Clock,
        board: Board,
        storage: Storage | None,
        read: Callable[[str], None],
        on_change: Callable[[], None],
    ) -> None:
        """`read` starts a reading, whose result must come to `note` like any other."""
        self._clock, self._board, self._storage = clock, board, storage
        self._read, self._on_change = read, on_change
        self._faults: dict[str, _Fault] = {}
        self._is_closed = False
        saved = read_saved(storage, SENSORS, SavedSensors) if storage else None
        for name in filter(board.has_sensor, saved[0].unreadable if saved else ()):
            fault = self._fault(name)
            fault.is_unreadable = True
            fault.retry.set(0)

    @property
    def unreadable(self) -> tuple[str, ...]:
        return tuple(sorted(name for name, each in self._faults.items() if each.is_unreadable))

    def note(self, name: str, *, has_failed: bool, is_sized: bool) -> None:
        if self._is_closed:  # a reading may outlast the agent
            return
        if not has_failed:
            self.clear(name)
            return
        fault, now = self._fault(name), self._clock.time()
        fault.failures, fault.is_sized = fault.failures + 1, is_sized
        if fault.is_unreadable:
            self._try_later(fault)
        elif fault.is_blamed or (fault.failures >= _FAILURES and now - fault.since >= FAILING_S):
            self.blame(name)

    def blame(self, name: str) -> None:
        """Count the sensor as unreadable if its last reading failed, as a task keeps crashing."""
        if (fault := self._faults.get(name)) is None or fault.is_unreadable:
            return
        if fault.is_sized:  # one tenant's choice must not take the camera from the others
            fault.is_blamed = True
            self._read(name)
        else:
            fault.is_unreadable = True
            self._try_later(fault)
            self._changed()

    def clear(self, name: str) -> None:
        if fault := self._faults.pop(name, None):
            self._rest(fault)
            if fault.is_unreadable:
                self._changed()

    def close(self) -> None:
        self._is_closed = True
        for fault in self._faults.values():
            self._rest(fault)

    def _fault(self, name: str) -> _Fault:
        if name not in self._faults:
            retry = Alarm(self._clock, functools.partial(self._try, name))
            self._faults[name] = _Fault(name, self._clock.time(), retry)
        return self._faults[name]

    def _try(self, name: str) -> None:
        fault = self._faults[name]
        if fault.powered_at is None:
            fault.powered_at = self._clock.time()
            with contextlib.suppress(OSError):  # a failed hook shows as a failed reading
                if not self._board.hold_power(True, name):
                    self._rest(fault)
        self._read(name)

    def _try_later(self, fault: _Fault) -> None:
        now = self._clock.time()
        pause_s = retry_pause_s(now - fault.since)
        if fault.powered_at is not None:
            if now - fault.powered_at < WARM_UP_S:
                fault.retry.set(1)
                return
            pause_s *= _HOOK_SLOWDOWN
            self._rest(fault)
        fault.retry.set(pause_s + 1)  # a sampler's own try comes first, and puts this one off

    def _rest(self, fault: _Fault) -> None:
        fault.retry.cancel()
        if fault.powered_at is not None:
            fault.powered_at = None
            self._board.hold_power(False, fault.sensor)

    def _changed(self) -> None:
        if self._storage:
            self._storage.write(SENSORS, functools.partial(pack, SavedSensors(self.unreadable)))
        self._on_change()
