"""The machine that is being installed: its files and its programs."""

import os
import pwd
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

STATE = "/var/lib/vsn-install"
_POLL_S = 1.0
_LINES_SHOWN = 20


class InstallError(Exception):
    """The message is for the operator."""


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

    def run(self, *command: str | Path) -> str:
        done = self.attempt(*command)
        if done.returncode:
            said = "\n".join(done.stdout.splitlines()[-_LINES_SHOWN:])
            raise InstallError(f"`{' '.join(map(str, command))}` failed:\n{said}")
        return done.stdout

    def read(self, name: str) -> File | None:
        path = self.path(name)
        if path.is_symlink():
            return File(name, str(path.readlink()))
        if not path.exists():
            return None
        return File(name, path.read_bytes(), path.stat().st_mode & 0o7777, self._owner(path))

    def write(self, file: File) -> None:
        """Whole or not at all, also in a power cut."""
        path = self.path(file.path)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".{path.name}.new")
        draft.unlink(missing_ok=True)
        if isinstance(file.content, str):
            draft.symlink_to(file.content)
        else:
            draft.touch(0o600)
            draft.write_bytes(file.content)
            self._give(draft, file.owner)
            draft.chmod(file.mode)
            _sync(draft)
        draft.replace(path)
        _sync(path.parent)

    def _owner(self, path: Path) -> str:
        try:
            return path.owner()
        except KeyError:  # copied with another machine's user id
            return "nobody"

    def _give(self, path: Path, owner: str) -> None:
        user = pwd.getpwnam(owner)
        os.chown(path, user.pw_uid, user.pw_gid)


def outlast(trouble: Callable[[], str], within_s: float, steady_s: float = 0) -> None:
    """Returns once there has been no trouble for `steady_s`, or fails with the latest."""
    well_since = started = time.monotonic()
    while True:
        found, now = trouble(), time.monotonic()
        if not found and now - well_since >= steady_s:
            return
        if found:
            well_since = now
            if now - started >= within_s:
                raise InstallError(f"after {within_s:.0f} s, {found}")
        time.sleep(_POLL_S)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
