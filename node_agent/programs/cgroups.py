"""Memory, CPU and process limits through a cgroup v2 subtree that was delegated to the agent."""

import contextlib
import os
from pathlib import Path
from typing import Self

_CONTROLLERS = ("memory", "cpu", "pids")
_MIN_QUOTA_US = 1000  # the kernel's minimum


class Cgroup:
    """One program's cgroup. It lasts through restarts, as do the files that it counts."""

    def __init__(self, path: Path, memory_bytes: int, processes: int) -> None:
        self.path = path
        path.mkdir(exist_ok=True)
        (path / "memory.max").write_text(str(memory_bytes))
        # Each is missing on some kernels.
        for name, value in (
            ("memory.swap.max", 0),
            ("memory.oom.group", 1),
            ("pids.max", processes),
        ):
            with contextlib.suppress(OSError):
                (path / name).write_text(str(value))
        self.start_run()

    def start_run(self) -> None:
        """Lifts the CPU limit, and starts the counts afresh."""
        with contextlib.suppress(OSError):
            (self.path / "cpu.max").write_text("max")
        self._earlier_s = self._cpu_count_s() or 0.0
        self._earlier_kills = self._count("memory.events", "oom_kill")
        self._throttled_us = self._count("cpu.stat", "throttled_usec")

    def used_cpu_s(self) -> float | None:
        """The CPU time of this run, or None if the kernel does not report it."""
        count_s = self._cpu_count_s()
        return None if count_s is None else count_s - self._earlier_s

    def peak_bytes(self) -> int:
        """Its peak memory, less the cached files that the kernel would drop at the limit.

        Before Linux 5.19 there is only the present figure. It is 0 if the kernel reports neither.
        """
        for name in ("memory.peak", "memory.current"):
            with contextlib.suppress(OSError, ValueError):
                total = int((self.path / name).read_text())
                cached = self._stat("memory.stat", "active_file", "inactive_file")
                return max(total - cached, 0)
        return 0

    def limit_cpu(self, share: float) -> None:
        period_us = 100_000 if share >= 0.01 else 1_000_000
        quota_us = max(round(share * period_us), _MIN_QUOTA_US)
        (self.path / "cpu.max").write_text(f"{quota_us} {period_us}")

    def was_throttled(self) -> bool:
        """Whether it has been held back for a second in all since this last said so."""
        throttled_us = self._count("cpu.stat", "throttled_usec")
        if throttled_us - self._throttled_us < 1_000_000:
            return False
        self._throttled_us = throttled_us
        return True

    def ran_out_of_memory(self) -> bool:
        return self._count("memory.events", "oom_kill") > self._earlier_kills

    def threads(self) -> int:
        with contextlib.suppress(OSError, ValueError):
            return int((self.path / "pids.current").read_text())
        return 0

    def members(self) -> list[int]:
        """Its process ids, without 0: a signal to that would hit the agent's own process group."""
        with contextlib.suppress(OSError):
            listed = map(int, (self.path / "cgroup.procs").read_text().split())
            return [pid for pid in listed if pid > 0]
        return []

    def remove(self) -> None:
        with contextlib.suppress(OSError):
            self.path.rmdir()

    def _cpu_count_s(self) -> float | None:
        with contextlib.suppress(OSError, ValueError):
            return self._stat("cpu.stat", "usage_usec") / 1e6
        return None

    def _count(self, name: str, key: str) -> int:
        with contextlib.suppress(OSError, ValueError):
            return self._stat(name, key)
        return 0

    def _stat(self, name: str, *keys: str) -> int:
        """The sum of some keys in one of its files. Raises OSError or ValueError."""
        words = (self.path / name).read_text().split()
        return sum(int(words[words.index(key) + 1]) for key in keys)


class CgroupTree:
    def __init__(self, path: Path) -> None:
        self.path = path

    @classmethod
    def claim(cls, root: Path = Path("/")) -> Self | None:
        """Takes over this process's cgroup, if delegated to it alone with memory and CPU."""
        try:
            lines = (root / "proc/self/cgroup").read_text().splitlines()
            own = next(line[4:] for line in lines if line.startswith("0::/"))
            path = root / "sys/fs/cgroup" / own
            offered = (path / "cgroup.controllers").read_text().split()
            alone = (path / "cgroup.procs").read_text().split() == [str(os.getpid())]
            if not (alone and {"memory", "cpu"} <= set(offered) and _is_delegated(path)):
                return None
            # A cgroup that hands controllers to its children may hold no process itself.
            (path / "agent").mkdir(exist_ok=True)
            (path / "agent/cgroup.procs").write_text(str(os.getpid()))
            wanted = " ".join(f"+{name}" for name in _CONTROLLERS if name in offered)
            (path / "cgroup.subtree_control").write_text(wanted)
        except (OSError, StopIteration):
            return None
        return cls(path)


def _is_delegated(path: Path) -> bool:
    """Whether the cgroup is ours. Root can write to any, so it checks systemd's attribute."""
    if os.geteuid() != 0:
        return path.stat().st_uid == os.geteuid()
    for attribute in ("user.delegate", "trusted.delegate"):
        with contextlib.suppress(OSError):
            return os.getxattr(path, attribute) == b"1"
    return False
