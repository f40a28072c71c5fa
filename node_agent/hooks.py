"""The operator's commands for waking a board's peripherals and for saving power."""

import contextlib
import os
import signal
import subprocess
import time
from dataclasses import dataclass

from node_agent.toml_table import is_text

Commands = tuple[tuple[str, ...], ...]

# A hook blocks the agent, and the controller must not take the node for offline meanwhile.
MAX_TIMEOUT_S = 5.0
_SHOWN_BYTES = 200


@dataclass(frozen=True)
class Hooks:
    activate: Commands = ()
    sleep: Commands = ()
    timeout_s: float = MAX_TIMEOUT_S  # for all the commands of one hook


def is_command(value: object) -> bool:
    return isinstance(value, list) and all(map(is_text, value)) and bool(value and value[0])


def run_hook(name: str, commands: Commands, timeout_s: float) -> None:
    """Raises OSError if one of the hook's commands fails."""
    if problem := run_commands(commands, timeout_s):
        raise OSError(f"the {name} hook failed: {problem}")


def run_commands(commands: Commands, timeout_s: float) -> str:
    """Runs them in order, with no shell. Stops at the first that fails, and returns why it did."""
    deadline = time.monotonic() + timeout_s
    for command in commands:
        try:
            problem = _run(command, deadline)
        except subprocess.TimeoutExpired:
            problem = f"took more than {timeout_s:g} s"
        except OSError as error:
            problem = f"cannot be run: {error.strerror}"
        if problem:
            return f"{command[0]} {problem}"
    return ""


def _run(command: tuple[str, ...], deadline: float) -> str:
    # Not a pipe, which a helper that the hook leaves running would hold open.
    with os.fdopen(os.memfd_create("hook"), "rb") as errors:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=errors,
            start_new_session=True,
        )
        try:
            status = process.wait(deadline - time.monotonic())
        except subprocess.TimeoutExpired:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait(0.5)  # one that is stuck in a driver is not waited for
            raise
        if status == 0:
            return ""
        errors.seek(max(errors.seek(0, os.SEEK_END) - _SHOWN_BYTES, 0))
        said = errors.read(_SHOWN_BYTES).decode(errors="replace").strip().rpartition("\n")[2]
    ending = f"exited with status {status}" if status > 0 else f"was ended by signal {-status}"
    return f"{ending}: {said}" if said else ending
