"""A kernel that suspends, in a folder. Its time passes only when told, so to the agent's process
a sleep is a stopped monotonic clock."""

import errno
import os
import time
import uuid
from pathlib import Path

from firmware_stubs.sysfs import SysfsTree

RTC = "sys/class/rtc/rtc0"


class Kernel(SysfsTree):
    def __init__(self, root, monkeypatch):
        super().__init__(root)
        self.true_s, self.suspends = 0.0, []
        self.wakes_late_s = 0  # below 0 for early
        self.errors = {}  # by a file's name: the error numbers of its next writes
        self.has_deaf_rtc = False
        self._write("sys/power", state="freeze mem", mem_sleep="s2idle [deep]", wakeup_count=7)
        self._write("proc/sys/kernel", osrelease="6.1.0")
        self.boot()
        write_text = Path.write_text

        def write(path, text, *others, **options):
            if path.is_relative_to(root / "sys") and not path.name.startswith("."):
                return self._store(path.name, text)
            return write_text(path, text, *others, **options)

        monkeypatch.setattr(Path, "write_text", write)
        monkeypatch.setattr(time, "time", lambda: 1.7e9 + self._uptime_s)
        monkeypatch.setattr(os, "sync", lambda: None)

    def boot(self, off_s=0, boot_s=40):
        """The RTC and the wall clock start afresh, as on a board without a clock battery."""
        self.true_s += off_s
        self._uptime_s, self.alarm_at, self._is_count_saved = 0.0, None, False
        self._write("proc/sys/kernel/random", boot_id=uuid.uuid4())
        self.pass_time(boot_s)

    def pass_time(self, seconds):
        self.true_s += seconds
        self._uptime_s += seconds
        self._rtc_s = 946_684_800 + int(self._uptime_s)
        self._write("proc", uptime=f"{self._uptime_s:.2f} 0.00")
        self._write(RTC, since_epoch=self._rtc_s, wakealarm=self.alarm_at or "")

    def _store(self, name, text):
        if numbers := self.errors.get(name):
            raise OSError(number := numbers.pop(0), os.strerror(number))
        if name == "wakealarm":
            if (is_ahead := int(text) > self._rtc_s) and self.alarm_at:
                raise OSError(errno.EBUSY, "Device or resource busy")
            self.alarm_at = int(text) if is_ahead and not self.has_deaf_rtc else None
            self.pass_time(0)
        elif name == "wakeup_count":
            self._is_count_saved = text == "7"
        else:
            assert self.alarm_at, "the board would be stranded"
            assert self._is_count_saved
            self._is_count_saved = False
            self.suspends.append(self.alarm_at - self._rtc_s)
            self.pass_time(self.suspends[-1] + self.wakes_late_s)
