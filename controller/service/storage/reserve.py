"""A file that holds room, and gives it up when SQLite finds none."""

import contextlib
import os
from pathlib import Path

from controller.service.storage.disk import Disk

FILE_NAME = "reserve"
_SHARES = 2


class Reserve:
    def __init__(self, folder: Path, disk: Disk) -> None:
        self._path, self._disk = folder / FILE_NAME, disk
        self._size = _SHARES * disk.space(folder).share if disk.is_durable else 0
        self._held = self._path.stat().st_size if self._path.exists() else 0

    @property
    def owed(self) -> int:
        return max(self._size - self._held, 0)

    def release(self) -> None:
        if self._held:
            self._held = 0
            self._disk.run(lambda: os.truncate(self._path, 0), lambda _: None)

    def refill(self) -> None:
        """As far as there is room."""
        if self.owed:
            self._held = self._size
            self._disk.run(self._fill, self._measure)

    def _fill(self) -> None:
        with self._path.open("ab", buffering=0) as file:
            while (missing := self._size - os.fstat(file.fileno()).st_size) > 0:
                file.write(os.urandom(min(missing, 1 << 16)))  # zeros might be compressed

    def _measure(self, _: str) -> None:
        self._held = 0
        with contextlib.suppress(OSError):
            self._held = self._path.stat().st_size
