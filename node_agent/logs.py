"""The log stream of every program here: readable on a terminal, JSON Lines anywhere else."""

import logging
import os
import sys
import time
from collections.abc import Callable
from typing import Any, TextIO

import structlog
from structlog.typing import EventDict, Processor

LEVELS = ("debug", "info", "warning", "error")
OWN_PACKAGES = ("controller", "node_agent", "firmware_stubs")


def configure(level: str = "info", stream: TextIO | None = None) -> None:
    """Libraries speak in the same stream, but below a warning only at the debug level."""
    stream = stream or sys.stderr
    on_terminal = stream.isatty()
    common: list[Processor] = [
        structlog.stdlib.add_log_level,
        structlog.processors.TimeStamper("%H:%M:%S" if on_terminal else "iso", utc=not on_terminal),
    ]
    structlog.configure(
        processors=[
            structlog.stdlib.filter_by_level,
            *common,
            structlog.stdlib.ProcessorFormatter.wrap_for_formatter,
        ],
        logger_factory=structlog.stdlib.LoggerFactory(),
        wrapper_class=structlog.stdlib.BoundLogger,
    )
    handler = logging.StreamHandler(stream)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=[*common, _name_library_event],
            processors=[
                structlog.stdlib.ProcessorFormatter.remove_processors_meta,
                structlog.processors.format_exc_info,
                *_renderers(on_terminal),
            ],
        )
    )
    threshold = logging.getLevelNamesMapping()[level.upper()]
    library_threshold = logging.INFO if level == "debug" else max(threshold, logging.WARNING)
    logging.basicConfig(handlers=[handler], level=library_threshold, force=True)
    logging.captureWarnings(True)
    for package in OWN_PACKAGES:
        logging.getLogger(package).setLevel(threshold)


def _renderers(on_terminal: bool) -> list[Processor]:
    if not on_terminal:
        return [structlog.processors.JSONRenderer()]
    console = structlog.dev.ConsoleRenderer(
        colors="NO_COLOR" not in os.environ,
        sort_keys=False,
        exception_formatter=structlog.dev.plain_traceback,
    )
    return [_defuse_text, console]


def _name_library_event(_logger: Any, _method: str, event: EventDict) -> EventDict:
    """Keeps the set of event names closed."""
    event.update(logger=event["_record"].name, message=event["event"], event="library.message")
    return event


def _defuse_text(_logger: Any, _method: str, event: EventDict) -> EventDict:
    """Text from tenants and nodes must not steer the operator's terminal."""
    for key, value in event.items():
        if isinstance(value, str) and key != "exception" and not value.isprintable():
            event[key] = repr(value)[1:-1]
    return event


class Throttle:
    """Logs each kind of warning once a minute at most, with a count of those left out."""

    PERIOD_S = 60

    def __init__(self, log: Any, now: Callable[[], float] = time.monotonic) -> None:
        self._log = log
        self._now = now
        self._quiet_until: dict[str, float] = {}
        self._suppressed: dict[str, int] = {}

    def warning(self, event: str, **fields: object) -> None:
        now = self._now()
        if now < self._quiet_until.get(event, now):
            self._suppressed[event] = self._suppressed.get(event, 0) + 1
            return
        self._quiet_until[event] = now + self.PERIOD_S
        if suppressed := self._suppressed.pop(event, 0):
            fields["suppressed"] = suppressed
        self._log.warning(event, **fields)
