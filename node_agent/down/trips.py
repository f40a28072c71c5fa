"""Takes the board down, and judges how it came back.

After a resume, the RTC says how long the board was away. After a power cut nothing on the board
does, so the verdict waits for the controller's schedule: its next check-in is nearer or further
than expected by as much as the board was late or early.
"""

import os
import threading
import time
from pathlib import Path
from typing import NamedTuple

import structlog

from node_agent.battery import Rest
from node_agent.down import system
from node_agent.down.config import SleepConfig
from node_agent.down.proof import Proof, Trip
from node_agent.down.timer import StillArmedError
from node_agent.down.ways import way_of
from node_agent.protocol.messages import Readiness
from node_agent.saving.storage import FileStorage

_EARLY_S, _LATE_S, _DRIFT = 5.0, 60.0, 0.01  # how far a wake may be from its alarm
_SCHEDULE_ERROR_S = 15.0  # the controller's message may have been that long on its way
# So many mishaps in a row are a failure; fewer if somebody may have had to bring the board back.
_MISHAPS, _RESCUES = 5, 2


class Arrival(NamedTuple):
    """How the board came back."""

    has_slept: bool = False  # or has tried to; otherwise the agent starts afresh
    is_routine: bool = False  # as planned, and so with nobody at the board
    late_s: float = 0.0  # against the time at which the agent was due
    rest: Rest | None = None
    least_wall_s: float = 0.0  # what the board's clock would read, had it run on


class Trips:
    def __init__(
        self, node: str, config: SleepConfig, serial: str, storage: FileStorage, root: Path
    ) -> None:
        self.way = way_of(config, root)
        self.called_off = threading.Event()
        self.is_trial = False  # of the sleep that comes next
        self.unjudged: Trip | None = None  # it ended in a cold boot
        self._config, self._root = config, root
        self._log = structlog.get_logger(__name__).bind(node=node)
        way = config.way, config.rtc, config.command, config.shut_down
        self.proof = Proof(node, repr((*way, system.kernel_release(root), serial)), storage)
        self._schedule = (0.0, 0.0)  # the period, and the uptime at some check-in
        self._boot_s = system.uptime_s(root)  # from the kernel's start to the agent's
        # For a board that stays up after all: the uptimes of its leaving and its return.
        self._left_at = self._due_at = 0.0
        self._battery_j: float | None = None
        self._limit_s = config.cut_within_s + _LATE_S  # from a timer's alarm to the kernel's start

    @property
    def readiness(self) -> Readiness:
        return Readiness(self.proof.saved.readiness)

    @property
    def wake_s(self) -> float:
        return self.proof.saved.wake_s

    def prepare_trial(self) -> None:
        """Makes the next sleep a trial. Raises OSError if its result could not be told."""
        self.way.verify()
        least_s = 2 * (self._limit_s + _SCHEDULE_ERROR_S)
        if self._config.way == "timer" and self._schedule[0] < least_s:
            raise OSError(
                "a power cut is timed by the controller's check-ins, so the controller must "
                f"answer, and give this node a check_in_s of {least_s:.0f} or more"
            )
        self.is_trial, self.unjudged = True, None
        self._log.info("sleep.trial", way=self._config.way, down_s=self.way.trial_s)
        self.proof.withdraw("its last trial was not finished")

    def go(self, seconds: float, battery_j: float | None) -> None:
        """Blocks until the board is back. Raises OSError if it has stayed up."""
        seconds = self.way.trial_s if self.is_trial else seconds
        now = system.uptime_s(self._root)
        (period_s, check_in_at), self._schedule = self._schedule, (0, 0)
        self._left_at, self._due_at = now, now + seconds + self.wake_s
        self._battery_j, self.unjudged = battery_j, None
        if seconds < self.way.least_s:
            reason = f"{seconds:.0f} s is under this way's {self.way.least_s:.0f} s; it stays on"
            self._log.warning("sleep.too_short", reason=reason)
            self.called_off.wait(seconds + self.wake_s)
            return
        self.way.verify()
        alarm_at = self.way.now_s() + seconds
        times = alarm_at, time.time(), battery_j, period_s, check_in_at - now - seconds
        self.proof.begin(Trip(seconds, self.is_trial, system.boot_id(self._root), *times))
        os.sync()
        self.way.go(alarm_at, self.called_off)

    def after_go(self, error: OSError | None) -> Arrival:
        """Judges what `go` has just done, or the error that it raised."""
        is_trial, self.is_trial = self.is_trial, False
        was_called_off = self.called_off.is_set()
        self.called_off.clear()
        if (trip := self.proof.saved.trip) and not error:
            try:
                return self._after_resume(trip, was_called_off)
            except OSError as unreadable:
                error = unreadable
        if error and (is_trial or isinstance(error, StillArmedError)):
            self.proof.fail(f"the board stayed up: {error}")
        elif error:
            self.proof.doubt(f"the board stayed up: {error}", _MISHAPS)
        now = system.uptime_s(self._root)
        rest = self._rest(self._battery_j, 0, now - self._left_at)
        return Arrival(True, not (error or was_called_off), now - self._due_at, rest)

    def after_start(self) -> Arrival:
        """Judges the sleep, if any, that an earlier process began."""
        if (trip := self.proof.saved.trip) is None:
            return Arrival()
        if trip.boot_id == system.boot_id(self._root):
            self._blame(trip, "the agent was restarted while the board was to be down", _MISHAPS)
            return Arrival()
        if self._config.way != "timer":
            self._blame(trip, "the board never resumed, but was reset or lost power", _RESCUES)
            return Arrival()
        if trip.is_trial:
            self.proof.withdraw("the board is back from its trial, which no controller has timed")
        else:
            self.proof.end()
        self.unjudged = trip if trip.check_in_s else None
        self._log.info("agent.woke", down_s=round(trip.seconds))
        rest = self._rest(trip.battery_j, trip.seconds, self._boot_s)
        least_wall_s = trip.wall_s + trip.seconds + (self.wake_s or self._boot_s)
        return Arrival(True, not trip.is_trial, 0, rest, least_wall_s)

    def take_schedule(self, check_in_s: float, next_check_in_s: float) -> bool:
        """Returns False if it shows that the latest cold boot was not the timer's doing."""
        now = system.uptime_s(self._root)
        self._schedule = check_in_s, now + next_check_in_s
        if not (check_in_s and (trip := self.unjudged)):
            return True
        self.unjudged = None
        if check_in_s != trip.check_in_s:
            return True
        early_s = _SCHEDULE_ERROR_S + _DRIFT * trip.seconds
        limit_s = self._limit_s + _DRIFT * trip.seconds
        # From the alarm to the kernel's start, give or take whole periods.
        dark_s = (trip.next_check_in_s - now - next_check_in_s + early_s) % check_in_s - early_s
        if trip.is_trial:  # a clock that has run on, or has been set, shows those too
            by_wall_s = time.time() - now - trip.wall_s - trip.seconds
            dark_s = by_wall_s if by_wall_s > dark_s + check_in_s / 2 else dark_s
        if dark_s > limit_s:
            early = f", or {check_in_s - dark_s:,.0f} s before it" if dark_s < check_in_s else ""
            reason = f"the power came back {dark_s:,.0f} s after the alarm{early}"
            self._blame(trip, f"{reason}, so not by the timer", _RESCUES)
        elif trip.is_trial:
            self.proof.prove(max(dark_s, 0) + self._boot_s)
        else:
            self.proof.confirm(max(dark_s, 0) + self._boot_s)
        return dark_s <= limit_s

    def _after_resume(self, trip: Trip, was_called_off: bool) -> Arrival:
        over_s, wake_s = self.way.now_s() - trip.alarm_at, self.wake_s
        down_s, is_routine = max(trip.seconds + over_s, 0), False
        if over_s > _LATE_S + wake_s:
            self.proof.fail(f"the board woke {over_s:,.0f} s after its alarm, so not by that")
        elif over_s < -_EARLY_S and was_called_off:
            self.proof.end()
        elif over_s < -_EARLY_S:
            if down_s > trip.seconds / 2:  # it still saves most of the energy
                self.proof.confirm()
            self._blame(trip, f"the board woke {-over_s:,.0f} s before its alarm", _MISHAPS)
        elif trip.is_trial:
            self.proof.prove(max(over_s, 0) + 1)  # an RTC counts whole seconds
        else:
            self._log.info("agent.woke", down_s=round(down_s))
            self.proof.confirm()
            is_routine = not was_called_off
        return Arrival(True, is_routine, over_s - wake_s, self._rest(trip.battery_j, down_s, 0))

    def _blame(self, trip: Trip, reason: str, limit: int) -> None:
        if trip.is_trial:
            self.proof.fail(reason)
        else:
            self.proof.doubt(reason, limit)

    def _rest(self, left_j: float | None, down_s: float, up_s: float) -> Rest | None:
        return None if left_j is None else Rest(left_j, down_s, self._config.sleep_w, up_s)
