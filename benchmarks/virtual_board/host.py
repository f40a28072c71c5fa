"""Running programs on this machine, and waiting for conditions."""

import os
import shutil
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

CLONE = Path(__file__).parents[2]
PATIENCE_S = 1200  # emulation on a busy machine is slow
_POLL_S = 5  # each question costs the board time

_Value = TypeVar("_Value")


class CheckError(Exception):
    """The message is the verdict's reason."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise CheckError(otherwise)


def find(program: str) -> str | None:
    return shutil.which(program, path=os.environ.get("PATH", "") + ":/usr/sbin:/sbin")


def run(program: str | Path, *arguments: object, **options: Any) -> str:
    command = [find(str(program)) or str(program), *map(str, arguments)]
    options.setdefault("input", "")
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    said = (done.stdout + done.stderr).strip()[-2000:]
    require(done.returncode == 0, f"{program} {command[-1][:80]} exited {done.returncode}: {said}")
    return str(done.stdout)


def until(what: str, condition: Callable[[], _Value], within_s: float = PATIENCE_S) -> _Value:
    deadline = time.monotonic() + within_s
    while not (value := condition()):
        require(time.monotonic() < deadline, f"waited {within_s:.0f} s for {what}")
        time.sleep(_POLL_S)
    return value
