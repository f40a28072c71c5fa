"""A real board, as /proc and sysfs show it."""

import json
from collections.abc import Sequence
from pathlib import Path

from node_agent.board import Reading
from node_agent.protocol.messages import Deploy

# A share of fewer clock ticks than this is mostly rounding.
_MIN_TICKS = 50


class LinuxBoard:
    def __init__(self, root: Path = Path("/")) -> None:
        self._root = root
        self._ticks = (0, 0)
        self._cpu_percent = 0.0

    def read(self) -> Reading:
        return Reading(None, self._read_cpu_percent(), self._read_memory_kb())

    def sense(self, x: float, y: float) -> str:
        return json.dumps({"cpu_percent": self._read_cpu_percent()})

    def set_awake(self, awake: bool) -> None:
        """Nothing to switch."""

    def set_parent(self, parent: str) -> None:
        """An IP link finds its own way."""

    def set_load(self, running: Sequence[Deploy]) -> None:
        """The kernel's counters show the load."""

    def _read_cpu_percent(self) -> float:
        with (self._root / "proc/stat").open() as file:
            # user, nice, system, idle, iowait, irq, softirq, steal
            ticks = [int(count) for count in file.readline().split()[1:9]]
        total, idle = sum(ticks), ticks[3] + ticks[4]
        passed, rested = total - self._ticks[0], idle - self._ticks[1]
        if passed >= _MIN_TICKS:
            self._ticks = (total, idle)
            self._cpu_percent = round(min(max(100 * (1 - rested / passed), 0), 100), 1)
        return self._cpu_percent

    def _read_memory_kb(self) -> int:
        lines = (self._root / "proc/meminfo").read_text().splitlines()
        kib = {name: int(amount) for name, amount, *_ in map(str.split, lines)}
        return round((kib["MemTotal:"] - kib["MemAvailable:"]) * 1.024)
