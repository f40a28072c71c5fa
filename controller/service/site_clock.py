"""Site time: the seconds that leases and batteries are reckoned in.

It follows a monotonic clock, so a jump of the wall clock ends no lease. To bridge a restart it
uses the kernel's uptime, and the wall clock only if the gateway itself rebooted.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from node_agent.paced_clock import PacedClock


class Moment(NamedTuple):
    """Now, by the gateway's clocks."""

    boot: str  # empty where the system does not say
    uptime_s: float
    wall_s: float

    def since(self, earlier: "Moment") -> float:
        same_boot = self.boot and self.boot == earlier.boot
        return max(
            self.uptime_s - earlier.uptime_s if same_boot else self.wall_s - earlier.wall_s, 0
        )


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
        self.moment = moment
        self._paced = paced
        self._offset_s = -paced.time()

    @property
    def speed(self) -> float:
        return self._paced.speed

    def now_s(self) -> float:
        return self._paced.time() + self._offset_s

    def real_seconds_until(self, site_s: float) -> float:
        return (site_s - self.now_s()) / self.speed

    def resume(self, site_s: float, then: Moment) -> None:
        """Carry on from a time that an earlier run stored."""
        self._offset_s += site_s + self.moment().since(then) * self.speed - self.now_s()
