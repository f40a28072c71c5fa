"""The disk under the state folder: its room, and a place to wait for it beside the loop."""

import asyncio
import contextlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from controller.service.storage.failures import FAILURES, cause_of
from node_agent.clock import Clock
from node_agent.saving.sync import sync_path

Job = Callable[[], object]
Done = Callable[[str], None]  # takes the cause of a failure, or nothing


class Space(NamedTuple):
    total: int
    free: int

    @property
    def share(self) -> int:
        """The unit of what is set aside, so that a small disk is not all reserve."""
        return min(max(self.total // 16, 1 << 17), 1 << 22) // 4096 * 4096


def real_space(folder: Path) -> Space:
    found = os.statvfs(folder)
    if not found.f_blocks:  # a file system with no limit of its own
        return Space(1 << 50, 1 << 50)
    return Space(found.f_blocks * found.f_frsize, found.f_bavail * found.f_frsize)


def attempt(job: Job) -> str:
    try:
        job()
    except FAILURES as error:
        return cause_of(error)
    return ""


class Disk:
    """For virtual time: it has ample room, takes no time, and promises nothing in a power cut."""

    is_durable = False

    def __init__(self, clock: Clock) -> None:
        self.clock = clock

    def space(self, folder: Path) -> Space:
        return Space(1 << 40, 1 << 40)

    def sync(self, path: Path) -> None:
        if self.is_durable:
            sync_path(path)

    def run(self, job: Job, done: Done) -> None:
        """Jobs run in order. `done` is called on the loop, maybe before this returns."""
        done(attempt(job))

    @contextlib.contextmanager
    def blocking(self) -> Iterator[None]:
        """For the start and the stop: earlier jobs are finished, and new ones are waited for."""
        yield


class RealDisk(Disk):
    is_durable = True

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(loop)
        self._loop = loop
        # Not the loop's own pool, in which a write would queue behind solves.
        self._thread = ThreadPoolExecutor(1, "disk")
        self._running: list[tuple[Future[str], Done]] = []
        self._is_blocking = False

    def close(self) -> None:
        self._thread.shutdown()

    def space(self, folder: Path) -> Space:
        return real_space(folder)

    def run(self, job: Job, done: Done) -> None:
        future = self._thread.submit(attempt, job)
        self._running.append((future, done))
        if self._is_blocking:
            self._report()
        else:
            future.add_done_callback(lambda _: self._loop.call_soon_threadsafe(self._report))

    @contextlib.contextmanager
    def blocking(self) -> Iterator[None]:
        self._is_blocking = True
        try:
            self._report()
            yield
        finally:
            self._is_blocking = False

    def _report(self) -> None:
        while self._running and (self._is_blocking or self._running[0][0].done()):
            future, done = self._running.pop(0)
            done(future.result())
