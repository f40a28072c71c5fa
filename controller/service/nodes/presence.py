"""Where a node is, as far as the controller knows: up, asleep until a time, or lost.

| From   | To     | When                                                         |
|--------|--------|--------------------------------------------------------------|
| any    | Up     | it reports                                                   |
| Up     | Asleep | it is ordered down, even if no acknowledgement comes         |
| Up     | Lost   | it has been silent for `MISSED_BEATS` heartbeat periods      |
| Asleep | Asleep | it misses a check-in, and is then due at the next            |
| Asleep | Lost   | it has missed `MISSED_CHECK_INS` in a row                    |
| Lost   | Asleep | the controller starts, and had ordered it down before        |

Times that end in `_at` are by the real clock, and those that end in `_s` are site time.
"""

from dataclasses import dataclass

from controller.model.check_ins import Schedule

MISSED_BEATS = 3.5
MISSED_CHECK_INS = 2


@dataclass
class Up:
    silent_at: float  # when it is lost, unless heard
    is_checking_in: bool = False  # it has come from a sleep, and has had no work since


@dataclass
class Asleep:
    schedule: Schedule
    ready_s: float  # from when it can serve: a check-in's window after it is due
    missed: int = 0  # check-ins in a row
    due_at: float | None = None  # when it fell due, once it has
    late_at: float | None = None  # when `ready_s` passed, once it has

    @property
    def due_s(self) -> float:
        return self.ready_s - self.schedule.window_s


@dataclass(frozen=True)
class Lost:
    """Offline, or never seen."""


Presence = Up | Asleep | Lost
