"""A logger whose events also reach the journal of the controller that is running, if one is."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import structlog

from controller.views import Level

Event = tuple[Level, str, dict[str, object]]
Recorder = Callable[[Level, str, dict[str, object]], None]

# Timers, sockets and worker threads inherit it, so several controllers can share a process.
_current: ContextVar[Recorder | None] = ContextVar("recorder", default=None)
_logged: ContextVar[list[Event] | None] = ContextVar("logged", default=None)


@contextmanager
def recording(recorder: Recorder) -> Iterator[None]:
    token = _current.set(recorder)
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def collected() -> Iterator[list[Event]]:
    events: list[Event] = []
    with recording(lambda *event: events.append(event)):
        yield events


@contextmanager
def already_logged(events: list[Event]) -> Iterator[None]:
    """The next time that one of these happens, it goes to the journal alone."""
    token = _logged.set(list(events))
    try:
        yield
    finally:
        _logged.reset(token)


class EventLog:
    def __init__(self, name: str) -> None:
        self._configured = structlog.get_logger(name)
        as_text = structlog.processors.KeyValueRenderer(key_order=["event"])
        self._fallback = structlog.wrap_logger(
            logging.getLogger(name), [structlog.processors.format_exc_info, as_text]
        )

    @property
    def _log(self) -> Any:
        """Left to itself structlog prints on standard output, which is the calling program's."""
        return self._configured if structlog.is_configured() else self._fallback

    def debug(self, event: str, **fields: object) -> None:
        self._log.debug(event, **fields)

    def info(self, event: str, **fields: object) -> None:
        self._write(Level.INFO, event, fields)

    def warning(self, event: str, **fields: object) -> None:
        self._write(Level.WARNING, event, fields)

    def error(self, event: str, **fields: object) -> None:
        self._write(Level.ERROR, event, fields)

    def _write(self, level: Level, event: str, fields: dict[str, object]) -> None:
        if (logged := _logged.get()) and (level, event, fields) in logged:
            logged.remove((level, event, fields))
        else:
            getattr(self._log, level)(event, **fields)
        if record := _current.get():
            record(level, event, fields)
