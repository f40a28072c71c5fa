"""Site time: the seconds that leases and batteries are reckoned in.

It follows a monotonic clock, so a jump of the wall clock ends no lease. To bridge a restart it
uses the kernel's uptime. To bridge a reboot of the gateway it asks the nodes, whose clocks ran on,
and trusts the wall clock only if none of them knows.
"""

import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from node_agent.clock import Alarm
from node_agent.paced_clock import PacedClock

_LONGEST_CREDIBLE_GAP_S = 30 * 86_400
_LAST_DATE_S = 250e9  # in the year 9892


class Moment(NamedTuple):
    """Now, by the gateway's clocks."""

    boot: str  # empty where the system does not say
    uptime_s: float
    wall_s: float


def _boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""


_BOOT = _boot_id()


def system_moment() -> Moment:
    return Moment(_BOOT, time.monotonic(), time.time())


class SiteClock:
    def __init__(self, paced: PacedClock, moment: Callable[[], Moment] = system_moment) -> None:
        self.real = paced.real  # for timeouts, which do not speed up with a simulation
        self._moment = moment
        self._wall_gap_s: float | None = None
        self._paced = paced
        self._offset_s = -paced.time()

    @property
    def speed(self) -> float:
        return self._paced.speed

    def now_s(self) -> float:
        return self._paced.time() + self._offset_s

    def real_seconds_until(self, site_s: float) -> float:
        return (site_s - self.now_s()) / self.speed

    def date(self, site_s: float) -> datetime:
        """To the second, by the wall clock as it stands now."""
        wall_s = round(self.wall_s() + self.real_seconds_until(site_s))
        return datetime.fromtimestamp(min(max(wall_s, 0), _LAST_DATE_S), UTC)

    def alarm(self, callback: Callable[[], object]) -> Alarm:
        """Its delays are in site time."""
        return Alarm(self._paced, callback)

    @property
    def is_provisional(self) -> bool:
        return self._wall_gap_s is not None

    def moment(self) -> Moment:
        """To be stored with the site time. While provisional, the gap is still to be counted."""
        now = self._moment()
        return now if self._wall_gap_s is None else Moment("", 0, now.wall_s - self._wall_gap_s)

    def wall_s(self) -> float:
        return self._moment().wall_s

    def resume(self, site_s: float, then: Moment) -> None:
        """Carry on from a time that an earlier run stored."""
        now, gap_s = self._moment(), 0.0
        if now.boot and now.boot == then.boot:
            gap_s = max(now.uptime_s - then.uptime_s, 0)
        else:
            self._wall_gap_s = now.wall_s - then.wall_s
        self._offset_s += site_s + gap_s * self.speed - self.now_s()

    def settle(self, told_s: float | None) -> None:
        """Close the gap of a reboot: by the site time that nodes tell, or else by the wall."""
        gap_s, self._wall_gap_s = self._wall_gap_s or 0, None
        if told_s is not None:
            self._offset_s += max(told_s - self.now_s(), 0)
        elif 0 < gap_s <= _LONGEST_CREDIBLE_GAP_S:
            self._offset_s += gap_s * self.speed
