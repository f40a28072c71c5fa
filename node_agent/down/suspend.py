"""Suspends the board to RAM, with an alarm in its RTC.

The alarm is by the RTC's own time, which on a board without a clock battery is not the system's.
There is no way down like `rtcwake -m off`: the BeagleBone's device tree warns that this mode can
damage most versions of the board.
"""

import contextlib
import errno
import threading
from pathlib import Path

from node_agent.down.config import SleepConfig
from node_agent.hooks import run_commands

_ATTEMPTS, _RETRY_S = 3, 0.5
_COUNT_WAIT_S = _SYSTEMCTL_WAIT_S = 5.0
_LEAST_LEAD_S = 3  # of the alarm, when the kernel is told to suspend
_BUSY = "a device keeps the board awake; see /sys/kernel/debug/wakeup_sources"
_DROP_IN = "the unit needs the drop-in vsn-suspend.conf, which the playbook installs"


class Suspend:
    least_s, trial_s = 10.0, 15.0

    def __init__(self, config: SleepConfig, root: Path) -> None:
        self._state, self._systemctl = config.way, str(root / "bin/systemctl")
        self._power, self._rtc = root / "sys/power", root / "sys/class/rtc" / config.rtc

    def verify(self) -> None:
        if self._state not in (offered := _read_optional(self._power / "state")).split():
            raise OSError(f"this kernel has no {self._state}; it offers: {offered or 'nothing'}")
        if self._state == "mem" and "[deep]" not in _read_optional(self._power / "mem_sleep"):
            raise OSError(
                f"{self._power}/mem_sleep has not chosen deep, so mem would be no more than freeze"
            )
        if not (self._rtc / "wakealarm").exists():
            raise OSError(f"{self._rtc} is missing, or has no alarm that can wake the board")
        if _read_optional(self._rtc / "device/power/wakeup") == "disabled":
            raise OSError(f"{self._rtc}/device/power/wakeup is disabled")

    def now_s(self) -> float:
        return int((self._rtc / "since_epoch").read_text())

    def go(self, alarm_at: float, called_off: threading.Event) -> None:
        self._set_watchdogs("no")
        try:
            for _ in range(_ATTEMPTS):
                if self._try(round(alarm_at), called_off) or called_off.wait(_RETRY_S):
                    return
            raise OSError(_BUSY)
        finally:
            with contextlib.suppress(OSError):
                _write(self._rtc / "wakealarm", 0)
            self._set_watchdogs("yes")

    def _set_watchdogs(self, state: str) -> None:
        """If its clock runs on under `freeze`, systemd takes the journal for hung, and kills it.

        The board can sleep all the same, so a failure here is ignored.
        """
        if self._state == "freeze":
            run_commands(((self._systemctl, "service-watchdogs", state),), _SYSTEMCTL_WAIT_S)

    def _try(self, alarm_at: int, called_off: threading.Event) -> bool:
        """Returns whether the board has slept, which a wake-up event may prevent."""
        # Read before the alarm is set: if that rings too soon, the kernel refuses to suspend.
        count = self._wakeup_count()
        self._set_alarm(alarm_at)
        if called_off.is_set():
            return False
        try:
            _write(self._power / "wakeup_count", count, busy=errno.EINVAL)
            _write(self._power / "state", self._state, busy=errno.EBUSY)
        except BlockingIOError:
            return False
        return True

    def _set_alarm(self, alarm_at: int) -> None:
        path = self._rtc / "wakealarm"
        _write(path, 0)  # the kernel replaces no alarm that is set
        _write(path, alarm_at)
        if alarm_at - self.now_s() < _LEAST_LEAD_S:
            raise OSError("going down took until the alarm was due")
        if (found := path.read_text().strip()) != str(alarm_at):
            raise OSError(f"{path} reads {found or 'nothing'} after it was set to {alarm_at}")

    def _wakeup_count(self) -> str:
        """The read blocks for as long as any device is handling a wake-up event."""
        path, found = self._power / "wakeup_count", list[str]()
        reader = threading.Thread(target=lambda: found.append(_read_optional(path)), daemon=True)
        reader.start()
        reader.join(_COUNT_WAIT_S)
        if not (found and found[0]):
            raise OSError(f"cannot read {path}" if found else _BUSY)
        return found[0]


def _read_optional(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _write(path: Path, value: object, busy: int = 0) -> None:
    """Raises BlockingIOError for the error number `busy`, and OSError for any other."""
    try:
        path.write_text(str(value))
    except OSError as error:
        if error.errno == busy:
            raise BlockingIOError from None
        hint = f"; {_DROP_IN}" if error.errno == errno.EROFS else ""
        raise OSError(f"cannot write {value} to {path}: {error.strerror}{hint}") from None
