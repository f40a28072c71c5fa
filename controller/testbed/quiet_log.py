"""Under pytest our events go to `logging`, which shows warnings, and more with --log-level."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import structlog
from structlog.typing import EventDict

from node_agent.logs import OWN_PACKAGES

_as_line = structlog.dev.ConsoleRenderer(
    colors=False, sort_keys=False, exception_formatter=structlog.dev.plain_traceback
)


@contextlib.contextmanager
def diverted() -> Iterator[None]:
    """Only if they would be printed. The project's own events go where they went before."""
    before, was_configured = structlog.get_config(), structlog.is_configured()
    factory, processors = before["logger_factory"], before["processors"]
    is_captured = any(isinstance(each, structlog.testing.LogCapture) for each in processors)
    if is_captured or not isinstance(factory, structlog.PrintLoggerFactory):
        yield
        return

    def make_logger(name: str = "", *rest: Any) -> Any:
        is_ours = str(name).partition(".")[0] in OWN_PACKAGES
        return logging.getLogger(name) if is_ours else factory(name, *rest)

    structlog.configure([_divert, *processors], logger_factory=make_logger)
    try:
        yield
    finally:
        if was_configured:
            structlog.configure(**before)
        else:
            structlog.reset_defaults()


def _divert(logger: Any, method: str, event: EventDict) -> EventDict:
    if not isinstance(logger, logging.Logger):
        return event
    if logger.isEnabledFor(
        level := logging.getLevelNamesMapping().get(method.upper(), logging.ERROR)
    ):
        logger.log(level, "%s", _as_line(logger, method, event))
    raise structlog.DropEvent
