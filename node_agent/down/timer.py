"""Has the board's power cut and restored by a timer, which the operator's command arms."""

import shutil
import threading
import time
from pathlib import Path

from node_agent.down import system
from node_agent.down.config import SleepConfig
from node_agent.hooks import run_commands

_COMMAND_TIMEOUT_S = 30


class StillArmedError(OSError):
    """The timer was armed and the board is still up, so its power may go at any moment."""


class Timer:
    def __init__(self, config: SleepConfig, root: Path) -> None:
        # An alarm that is due before the power is cut might never bring it back.
        self.least_s, self.trial_s = config.cut_within_s + 15, config.cut_within_s + 30
        self._config, self._root = config, root

    def verify(self) -> None:
        if not shutil.which(program := self._config.command[0]):
            raise OSError(f"cannot run {program!r}, the timer's command")

    def now_s(self) -> float:
        return system.uptime_s(self._root)

    def go(self, alarm_at: float, called_off: threading.Event) -> None:
        config, seconds = self._config, round(alarm_at - self.now_s())
        if called_off.is_set():
            return
        if seconds <= config.cut_within_s:
            raise OSError("going down took until the alarm was nearly due")
        if problem := run_commands(((*config.command, str(seconds)),), _COMMAND_TIMEOUT_S):
            raise OSError(f"the timer's command failed: {problem}")
        power_off = (str(self._root / "bin/systemctl"), "--no-block", "poweroff")
        if config.shut_down and (problem := run_commands((power_off,), _COMMAND_TIMEOUT_S)):
            raise StillArmedError(f"the timer is armed, but the shutdown failed: {problem}")
        time.sleep(config.cut_within_s)
        hint = "" if config.shut_down else "; if it waits for a halt, set sleep.shut_down = true"
        raise StillArmedError(f"the timer did not cut the power in {config.cut_within_s:g} s{hint}")
