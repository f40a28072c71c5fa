"""`vsn-agent check`: tests this node and its link to the controller, and says what to fix.

An agent may be running meanwhile, so the check leaves the hooks and the radio to that agent.
"""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path

from node_agent import console
from node_agent.check import board, link
from node_agent.check.finding import Finding
from node_agent.config import Config


def report(
    config: Config,
    root: Path = Path("/"),
    wait_s: float | None = None,
    *,
    prove_sleep: bool = False,
) -> bool:
    """Prints each finding as it is made. Returns whether nothing failed."""
    passed = True
    if config.board.sleep:
        with contextlib.suppress(OSError):
            console.ask(config)  # at once, since this holds the board up
    findings = itertools.chain(
        board.findings(config, root),
        link.findings(config, wait_s),
        _sleep(config, root, prove_sleep),
    )
    for verdict, subject, fact, remedy in findings:
        print(f"{verdict:<5} {subject:<10} {_printable(fact)}", flush=True)
        if remedy:
            print(f"{'':<16} to fix: {remedy}", flush=True)
        passed &= verdict != "FAIL"
    return passed


def _without_table(config: Config) -> Finding:
    fact, remedy = "no [sleep] table, so the board never goes down", "see docs/sleep-setup.md"
    with contextlib.suppress(OSError):
        if (state := console.ask(config)) and state.standing and state.standing.check_in_s:
            return Finding("warn", "sleep", f"{fact}, although it has a check_in_s", remedy)
    return Finding("ok", "sleep", fact)


def _sleep(config: Config, root: Path, prove: bool) -> Iterator[Finding]:
    if config.board.sleep is None:
        yield _without_table(config)
        return
    from node_agent.check import sleep

    yield from sleep.findings(config, config.board.sleep, root, prove=prove)


def _printable(text: str) -> str:
    return text if text.isprintable() else repr(text)[1:-1]
