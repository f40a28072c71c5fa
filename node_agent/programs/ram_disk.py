"""Sees to it that the disk under programs' folders does not fill before their grants do.

Files count as memory, and the grants fit the node's memory. So a RAM disk of that size always has
room for a program that is within its own. The size is only a cap, and takes no memory by itself.
"""

import contextlib
import ctypes
import os
import shutil
from pathlib import Path

OPTIONS = b"size=100%,nr_inodes=1m,mode=0711"  # as in vsn-agent.service
# From linux/sched.h and sys/mount.h.
_CLONE_NEWNS, _MNT_DETACH = 0x20000, 2
_MS_NOSUID, _MS_NODEV, _MS_REC, _MS_SLAVE = 2, 4, 1 << 14, 1 << 19


def share_bytes(folder: Path) -> int | None:
    """The most that one program may take of a disk that is smaller than the memory, or None."""
    size = shutil.disk_usage(folder).total
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return size // 2 if 0 < size < 0.9 * memory else None


def is_too_small(folder: Path) -> bool:
    """Whether the folder is on a RAM disk that is smaller than the memory."""
    device = folder.stat().st_dev
    number = f"{os.major(device)}:{os.minor(device)}".encode()
    mounts = Path("/proc/self/mountinfo").read_bytes().splitlines()
    is_ram = any(line.split()[2] == number and b" - tmpfs " in line for line in mounts)
    return is_ram and share_bytes(folder) is not None


def mount(folder: Path) -> bool:
    """Makes the folder a RAM disk as large as the memory. Returns False without CAP_SYS_ADMIN.

    Only this process and its children see it, so it goes away however the agent ends.
    """
    libc, flags = ctypes.CDLL(None), ctypes.c_ulong
    if libc.unshare(_CLONE_NEWNS) or libc.mount(None, b"/", None, flags(_MS_REC | _MS_SLAVE), None):
        return False
    folder.mkdir(exist_ok=True)
    return not libc.mount(b"vsn", bytes(folder), b"tmpfs", flags(_MS_NOSUID | _MS_NODEV), OPTIONS)


def unmount(folder: Path) -> None:
    ctypes.CDLL(None).umount2(bytes(folder), _MNT_DETACH)
    with contextlib.suppress(OSError):
        folder.rmdir()
