"""Reads one sensor on a thread of its own, which lasts only while the sensor is in use.

A device that hangs keeps that one thread, and blocks neither other sensors nor the agent's exit.
"""

import asyncio
import contextlib
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from node_agent.board import ReadResult, Size, Value
from node_agent.sensors import hub
from node_agent.sensors.config import SensorConfig
from node_agent.sensors.sources import measure

IDLE_S = 10.0  # then a camera is closed, which saves its power and frees it for others


class _Request(NamedTuple):
    loop: asyncio.AbstractEventLoop
    on_reading: Callable[[ReadResult], None]
    expires_at: float


class Worker:
    def __init__(self, config: SensorConfig, root: Path) -> None:
        self._read: Callable[[Size | None], Value] = lambda _: measure(config, root)
        self._close: Callable[[], None] = lambda: None
        if config.source == "camera":
            from node_agent.sensors.camera import Camera

            camera = Camera(config, root)
            self._read, self._close = camera.read, camera.close
        self._changed = threading.Condition()
        self._requests: dict[Size | None, _Request] = {}  # served in turn
        self._has_thread = False

    def read(self, on_reading: Callable[[ReadResult], None], size: Size | None = None) -> None:
        """Requests a reading, in place of any of that size that waits. Calls back on the loop."""
        loop, now = asyncio.get_running_loop(), time.monotonic()
        with self._changed:
            self._requests = {
                key: each for key, each in self._requests.items() if each.expires_at > now
            } | {size: _Request(loop, on_reading, now + hub.TIMEOUT_S)}
            self._changed.notify()
            if self._has_thread:
                return
            self._has_thread = True
        try:
            threading.Thread(target=self._serve, name="vsn-sensor", daemon=True).start()
        except RuntimeError as error:
            self._has_thread = False
            on_reading(OSError(str(error)))

    def _serve(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._requests, IDLE_S)
                size = next(iter(self._requests), None)
                request = self._requests.pop(size, None)
            if request:
                outcome = self._outcome(size)
                with contextlib.suppress(RuntimeError):  # the loop has closed
                    request.loop.call_soon_threadsafe(request.on_reading, outcome)
                continue
            self._close()  # outside the lock, since closing can hang too
            with self._changed:
                if not self._requests:
                    self._has_thread = False
                    return

    def _outcome(self, size: Size | None) -> ReadResult:
        try:
            return self._read(size)
        except OSError as error:
            return error
        except Exception as error:  # or the thread would die and never be restarted
            return OSError(repr(error))
