"""Keeps track of the space that a program's files take, a little at a time."""

import contextlib
import os
import stat
import time
from collections.abc import Generator
from pathlib import Path

_WALK_S = 0.02  # at a time, so that a folder of thousands does not hold up the agent
_LEAST_BYTES = 4096  # an empty file takes memory too


class FolderSize:
    def __init__(self, folder: Path) -> None:
        self.used_bytes = self.longest_file_bytes = 0
        self._folder = folder
        self._agents_bytes = 0
        self._walk: Generator[os.stat_result, None, None] | None = None
        self._walked_bytes = 0
        self._free: tuple[int, int] | None = None  # the disk's blocks and inodes at the last walk

    def leave_out_present_files(self) -> None:
        """They are the agent's, and a cgroup does not count them either."""
        self._agents_bytes = self.total_bytes()

    def total_bytes(self) -> int:
        """Walks the whole folder at once."""
        return sum(map(_space, _walk(self._folder)))

    def update(self) -> None:
        """Goes on with a walk of the folder, or starts one if its disk has changed."""
        if self._walk is None:
            if (free := self._free_on_disk()) and free == self._free:
                return
            self._walk, self._free = _walk(self._folder), free
            self._walked_bytes, self.longest_file_bytes = -self._agents_bytes, 0
        deadline = time.thread_time() + _WALK_S
        for file in self._walk:
            self._walked_bytes += _space(file)
            self.longest_file_bytes = max(self.longest_file_bytes, file.st_size)
            if time.thread_time() > deadline:
                break
        else:
            self._walk, self.used_bytes = None, 0
        self.used_bytes = max(self.used_bytes, self._walked_bytes)

    def reset(self) -> None:
        """Forgets what it has seen, and closes the folder that it was reading."""
        if self._walk:
            self._walk.close()
        self._walk = self._free = None
        self.used_bytes = self.longest_file_bytes = 0

    def _free_on_disk(self) -> tuple[int, int] | None:
        with contextlib.suppress(OSError):
            disk = os.statvfs(self._folder)
            return (disk.f_bfree, disk.f_ffree) if disk.f_blocks else None
        return None


def _walk(top: Path) -> Generator[os.stat_result, None, None]:
    folders = [str(top)]
    while folders:
        with contextlib.suppress(OSError), os.scandir(folders.pop()) as entries:
            for entry in entries:
                with contextlib.suppress(OSError):  # the program has just removed it
                    found = entry.stat(follow_symlinks=False)
                    if stat.S_ISDIR(found.st_mode):
                        folders.append(entry.path)
                    yield found


def _space(file: os.stat_result) -> int:
    links = 1 if stat.S_ISDIR(file.st_mode) else max(file.st_nlink, 1)
    return max(512 * file.st_blocks // links, _LEAST_BYTES)
