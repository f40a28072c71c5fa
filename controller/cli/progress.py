"""How far a sweep has come: a bar on a terminal, and log entries anywhere else."""

import contextlib
import sys
from collections.abc import Callable, Iterator

import structlog
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

log = structlog.get_logger(__name__)


@contextlib.contextmanager
def progress(done: int, total: int) -> Iterator[Callable[[], None]]:
    """Yields the function to call for each finished run."""
    log.info("experiment.started", stored=done, total=total)
    on_terminal = sys.stderr.isatty()
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, console=Console(stderr=True), speed_estimate_period=3600)
    task = bar.add_task("Runs", completed=done, total=total)

    def advance() -> None:
        nonlocal done
        done += 1
        bar.advance(task)
        if not on_terminal:
            log.info("experiment.progress", done=done, total=total)

    try:
        with bar if on_terminal else contextlib.nullcontext():
            yield advance
    except KeyboardInterrupt:
        log.warning("experiment.interrupted", done=done, total=total, hint="run it again to resume")
        raise
