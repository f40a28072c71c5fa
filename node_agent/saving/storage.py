"""Non-volatile storage for the agent's state: the interface, and files on the SD card."""

import contextlib
import hashlib
import queue
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol

import structlog

from node_agent.durable import write_durably
from node_agent.logs import Throttle


class Storage(Protocol):
    @property
    def fault(self) -> str:
        """Why the latest write of any file failed, if it did."""

    def read(self, name: str) -> bytes:
        """Returns a file's content, which is empty if it does not exist. Raises OSError."""

    def write(self, name: str, make: Callable[[], bytes]) -> None:
        """Replaces a file atomically, in call order. `make` may run later, in another thread."""

    def wall_s(self) -> float:
        """The board's wall clock, which a reboot may set to anything."""


class FileStorage:
    """A folder of state files. A thread writes them, as an SD card can take seconds to sync."""

    def __init__(self, parent: Path, site: str, node: str) -> None:
        # Named after the node, so that a board with a cloned SD card ignores the other's state.
        owner = hashlib.sha256(f"{site}/{node}".encode()).hexdigest()[:12]
        self._folder = parent / f"saved-{owner}"
        self._faults: dict[str, str] = {}  # by file
        self._warnings = Throttle(structlog.get_logger(__name__).bind(node=node))
        self._writes: queue.SimpleQueue[tuple[str, Callable[[], bytes]] | None] = (
            queue.SimpleQueue()
        )
        self._writer: threading.Thread | None = None
        self._least_wall_s = 0.0
        self._lock = threading.Lock()

    @property
    def fault(self) -> str:
        return max(self._faults.copy().values(), default="")

    def wall_s(self) -> float:
        return max(time.time(), self._least_wall_s)

    @contextlib.contextmanager
    def no_earlier_than(self, wall_s: float) -> Iterator[None]:
        """For restoring output after a power cut of known length, which the clock has missed."""
        self._least_wall_s = wall_s
        try:
            yield
        finally:
            self._least_wall_s = 0.0

    def read(self, name: str) -> bytes:
        path = self._folder / name
        return path.read_bytes() if path.exists() else b""

    def write(self, name: str, make: Callable[[], bytes]) -> None:
        with self._lock:
            self._writes.put((name, make))
            if self._writer is None:
                self._writer = threading.Thread(target=self._keep_writing, daemon=True)
                self._writer.start()

    def close(self) -> None:
        """Waits until every write has finished. More may follow."""
        with self._lock:
            if self._writer:
                self._writes.put(None)
                self._writer.join()
                self._writer = None

    def _keep_writing(self) -> None:
        for name, make in iter(self._writes.get, None):
            try:
                self._replace(self._folder / name, make())
                self._faults.pop(name, None)
            except OSError as error:
                self._faults[name] = error.strerror or str(error)
                self._warnings.warning("state.unsaved", reason=f"{self._folder}: {error.strerror}")

    def _replace(self, path: Path, content: bytes) -> None:
        self._folder.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        self._folder.mkdir(exist_ok=True, mode=0o700)
        write_durably(path, content)
