"""The SQLite file in the state folder: locked, migrated, and durable at each commit."""

import contextlib
import fcntl
import sqlite3
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from controller.errors import InputError, VsnError
from controller.service.state import tokens

FILE_NAME = "state.db"
_REMEDY = "restore a backup, or move the folder away to start afresh"


class StoreError(VsnError):
    """The database cannot be read or written. What was being stored is not."""


class Database:
    def __init__(self, folder: Path, *, durable: bool = True) -> None:
        """One that need not be `durable` against a power cut never waits for the disk."""
        self.path = folder / FILE_NAME
        with contextlib.ExitStack() as stack, self.explained("open"):
            if folder.exists() and not folder.is_dir():
                raise InputError(f"{folder}: the state must be a folder, and this is a file")
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            lock = stack.enter_context((folder / "lock").open("w"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StoreError(f"{folder}: another controller is using this state") from None
            if (
                self.path.exists()
                and not self.path.stat().st_size
                and (folder / tokens.FILE_NAME).exists()
            ):
                raise StoreError(f"{self.path}: it is empty, though it was in use; {_REMEDY}")
            self._connection = sqlite3.connect(self.path, isolation_level=None, timeout=1)
            stack.callback(self._connection.close)
            self._migrate(durable)
            self._check()
            self._open = stack.pop_all()

    def close(self) -> None:
        self._open.close()

    def query(self, sql: str, parameters: Sequence[object] = ()) -> list[Any]:
        with self.explained("read"):
            return self._connection.execute(sql, parameters).fetchall()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self.explained("write"), self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            yield self._connection

    def _check(self) -> None:
        """Not the samples and events, which could take minutes and which no decision rests on."""
        for table in ("facts", "leases", "programs", "tenants", "usage"):
            if self._connection.execute(f"PRAGMA quick_check({table})").fetchall() != [("ok",)]:
                raise StoreError(f"{self.path}: the table {table} is damaged; {_REMEDY}")

    def _migrate(self, durable: bool) -> None:
        folder = resources.files(__package__) / "migrations"
        scripts = sorted(folder.iterdir(), key=lambda script: script.name)
        (version,) = self._connection.execute("PRAGMA user_version").fetchone()
        if version > len(scripts):
            raise StoreError(f"{self.path}: written by a newer release (format {version})")
        self._connection.execute("PRAGMA journal_mode = WAL")
        self._connection.execute(f"PRAGMA synchronous = {'FULL' if durable else 'OFF'}")
        self._connection.execute("PRAGMA journal_size_limit = 16000000")
        for number, script in enumerate(scripts[version:], start=version + 1):
            self._connection.executescript(
                f"BEGIN; {script.read_text()} PRAGMA user_version = {number}; COMMIT;"
            )

    @contextlib.contextmanager
    def explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, ValueError) as error:  # the last is a row gone bad
            cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
            raise StoreError(f"{self.path}: cannot {verb} the database: {cause}") from error
