"""Measures a process group and limits its CPU share by polling /proc, where there are no cgroups.

An rlimit applies to one process only, and a low priority limits nothing on an idle CPU. This
covers both cases, with a delay of up to one poll.
"""

import contextlib
import os
import signal
from collections.abc import Iterator
from pathlib import Path

from node_agent.programs import memory

_SAVED_S = 2.0  # a program may save up its share for this long
_TICKS_PER_S = os.sysconf("SC_CLK_TCK")


def process_ids() -> Iterator[int]:
    return (int(name) for name in os.listdir("/proc") if name.isdigit())  # noqa: PTH208 (speed)


class Governor:
    def __init__(self, group: int, cpu_share: float, free_s: float, now: float) -> None:
        """The first `free_s` of CPU time do not count. If that is negative, it is a debt."""
        self.is_paused = False
        # As of the last look at /proc. The peak is that of the largest process.
        self.memory_bytes = self.peak_bytes = self.threads = 0
        self._group = group
        self._cpu_share = cpu_share
        self._polled_at = now
        self._free_s, self._credit_s = max(free_s, 0), min(free_s, 0)
        self._shown_s = self._used_s = 0.0

    @property
    def polled_s(self) -> float:
        """The group's CPU time as of the last poll."""
        return self._used_s

    def used_s(self) -> float:
        """The group's CPU time, including what was seen of processes that have exited."""
        return self._used_s + max(self._look() - self._shown_s, 0)

    def poll(self, now: float) -> None:
        """Pauses or resumes the group."""
        shown_s = self._look()
        spent_s = max(shown_s - self._shown_s, 0)
        charged_s = min(spent_s, max(self._used_s + spent_s - self._free_s, 0))
        self._credit_s += self._cpu_share * (now - self._polled_at) - charged_s
        self._credit_s = min(self._credit_s, self._cpu_share * _SAVED_S)
        self._polled_at, self._shown_s = now, shown_s
        self._used_s += spent_s
        in_debt = self._credit_s < 0
        if in_debt or self.is_paused:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._group, signal.SIGSTOP if in_debt else signal.SIGCONT)
        self.is_paused = in_debt

    def _look(self) -> float:
        """Measures the group's memory and threads, and returns the CPU time that it shows."""
        ticks, statuses = 0, {}
        for pid in process_ids():
            with contextlib.suppress(OSError):
                if os.getpgid(pid) == self._group:
                    # The name in brackets may hold anything. After it: own and children's times.
                    fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
                    ticks += sum(map(int, fields[11:15]))
                    statuses[pid] = memory.parse(Path(f"/proc/{pid}/status").read_bytes())
        self.memory_bytes = memory.used_bytes(statuses)
        self.peak_bytes = max(map(memory.peak_bytes, statuses.values()), default=0)
        self.threads = sum(status.get(b"Threads", 1) for status in statuses.values())
        return ticks / _TICKS_PER_S
