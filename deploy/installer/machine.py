"""The machine that is being installed: its files and its programs."""

import os
import pwd
import shutil
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

STATE = "/var/lib/vsn-install"
_POLL_S = 1.0
_LINES_SHOWN = 20


class InstallError(Exception):
    """A failed step, with a message for the operator."""


@dataclass(frozen=True)
class File:
    path: str
    content: bytes | str  # a str is the target of a symbolic link
    mode: int = 0o644
    owner: str = "root"


class Machine:
    def __init__(self, root: Path = Path("/")) -> None:
        self._root = root

    def path(self, name: str) -> Path:
        return self._root / name.lstrip("/")

    def attempt(self, *command: str | Path) -> "subprocess.CompletedProcess[str]":
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | {"DEBIAN_FRONTEND": "noninteractive", "LC_ALL": "C.UTF-8"},
            text=True,
            errors="replace",
            check=False,
        )

    def run(self, *command: str | Path, shown_as: str = "") -> str:
        done = self.attempt(*command)
        if done.returncode:
            said = "\n".join(done.stdout.splitlines()[-_LINES_SHOWN:])
            raise InstallError(f"`{shown_as or ' '.join(map(str, command))}` failed:\n{said}")
        return done.stdout

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._root).free

    def read(self, name: str) -> File | None:
        path = self.path(name)
        if path.is_symlink():
            return File(name, str(path.readlink()))
        if not path.exists():
            return None
        return File(name, path.read_bytes(), path.stat().st_mode & 0o7777, self._owner(path))

    def write(self, file: File) -> None:
        """Writes a file atomically, even across a power cut."""
        path = self.path(file.path)
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary = path.with_name(f".{path.name}.new")
        temporary.unlink(missing_ok=True)
        if isinstance(file.content, str):
            temporary.symlink_to(file.content)
        else:
            temporary.touch(0o600)
            temporary.write_bytes(file.content)
            self._chown(temporary, file.owner)
            temporary.chmod(file.mode)
            _sync(temporary)
        temporary.replace(path)
        _sync(path.parent)

    def _owner(self, path: Path) -> str:
        try:
            return path.owner()
        except KeyError:  # copied with another machine's user id
            return "nobody"

    def _chown(self, path: Path, owner: str) -> None:
        user = pwd.getpwnam(owner)
        os.chown(path, user.pw_uid, user.pw_gid)


def wait_until_clear(
    problem: Callable[[], str], within_s: float, steady_s: float = 0, poll_s: float = 0
) -> None:
    """Polls until `problem` has been empty for `steady_s`. After `within_s`, raises its text."""
    clear_since = started = time.monotonic()
    while True:
        found, now = problem(), time.monotonic()
        if not found and now - clear_since >= steady_s:
            return
        if found:
            clear_since = now
            if now - started >= within_s:
                raise InstallError(f"after {within_s:.0f} s, {found}")
        time.sleep(poll_s if found and poll_s else _POLL_S)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
