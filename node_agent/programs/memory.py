"""Reads processes' memory from /proc, counted as a cgroup's limit counts it: without cached files.

`ru_maxrss` would not do: it counts shared libraries, and starts from the agent's own peak.
"""

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path

_FIELD = re.compile(rb"^(\w+):\s+(\d{1,10})( kB)?$", re.MULTILINE)

Status = Mapping[bytes, int]


def parse(text: bytes) -> Status:
    """The numbers in a file like /proc/PID/status, with sizes in bytes."""
    return {name: int(value) * (1024 if kib else 1) for name, value, kib in _FIELD.findall(text)}


def peak_bytes(status: Status) -> int:
    """The peak of one process by the kernel's high-water mark, which a poll might have missed."""
    return status.get(b"VmHWM", 0) - status.get(b"RssFile", 0)


def used_bytes(statuses: Mapping[int, Status]) -> int:
    """What some processes use together, given each one's status by its id."""
    total = 0
    for pid, status in statuses.items():
        if _borrows_memory(status, statuses.get(status.get(b"PPid", 0), {})):
            continue
        share = _proportional_bytes(pid) if len(statuses) > 1 else None
        total += status.get(b"RssAnon", 0) + status.get(b"RssShmem", 0) if share is None else share
    return total


def _borrows_memory(child: Status, parent: Status) -> bool:
    """Between `vfork` and `exec`, a child shows all of its parent's memory as its own."""
    return all(child.get(name) == parent.get(name) for name in (b"VmSize", b"RssFile"))


def _proportional_bytes(pid: int) -> int | None:
    """Splits the pages that forks share. None for another user's process without CAP_SYS_PTRACE."""
    with contextlib.suppress(OSError, KeyError):
        sizes = parse(Path(f"/proc/{pid}/smaps_rollup").read_bytes())
        return sizes[b"Pss_Anon"] + sizes[b"Pss_Shmem"]
    return None
