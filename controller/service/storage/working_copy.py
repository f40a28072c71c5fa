"""The database as the loop sees it: the file, and one long transaction that is only in memory.

The loop commits that transaction only to the system's cache. `sync` and `checkpoint` do the
waiting, and may run in another thread.
"""

import contextlib
import sqlite3
from collections.abc import Hashable, Iterator
from pathlib import Path

from controller.service.storage import redo
from controller.service.storage.disk import Disk
from controller.service.storage.script import Script, Transaction

_PAGE_BYTES = 4096
_WAL_SALT = slice(16, 24)  # in its header; it changes whenever the log starts over


class WorkingCopy:
    def __init__(self, path: Path, connection: sqlite3.Connection, disk: Disk) -> None:
        self.script = Script()  # of the open transaction
        self._connection, self._disk = connection, disk
        self._wal = path.with_name(f"{path.name}-wal")
        self._pages: set[Hashable] = set()
        self._is_whole = False
        self._has_one_commit = self.is_checkpointed = False  # of the write-ahead log
        for setting in (
            "wal_autocheckpoint = 0",
            "cache_spill = OFF",
            "cache_size = -8000",
            "temp_store = MEMORY",
            "secure_delete = FAST",  # Debian's default would write each freed page again
            f"journal_size_limit = {2 * disk.space(path.parent).share}",
        ):
            connection.execute(f"PRAGMA {setting}")
        self._other = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        self._other.execute(f"PRAGMA synchronous = {'FULL' if disk.is_durable else 'OFF'}")
        with contextlib.suppress(sqlite3.Error):  # on a full disk
            self.checkpoint()
        self._salt = self._read_salt()

    def close(self) -> None:
        self._other.close()

    @property
    def weight(self) -> int:
        """About how many bytes a commit would write."""
        return len(self.script.text) + _PAGE_BYTES * len(self._pages)

    @property
    def connection(self) -> sqlite3.Connection:
        """Some failures make SQLite roll back all, and the script then brings it back."""
        if not (self._is_whole and self._connection.in_transaction):
            self._is_whole = False
            self._connection.rollback()
            # SQLite syncs the header of a log that starts over, lest a power cut leave the first
            # few of its old commits valid. A log of one commit is valid whole or not at all. It
            # has more only after a reader has been in the way for long.
            is_safe = self._has_one_commit or not self._disk.is_durable
            self._connection.execute(f"PRAGMA synchronous = {'OFF' if is_safe else 'NORMAL'}")
            self._connection.execute("BEGIN IMMEDIATE")
            self.script.play(self._connection)
            self._is_whole = True
        return self._connection

    @contextlib.contextmanager
    def transaction(self) -> Iterator[Transaction]:
        connection = self.connection
        connection.execute("SAVEPOINT change")
        try:
            yield (transaction := Transaction(connection))
            connection.execute("RELEASE change")
        except BaseException:
            if connection.in_transaction:
                self._is_whole = False
                connection.execute("ROLLBACK TO change")
                connection.execute("RELEASE change")
                self._is_whole = True
            raise
        if transaction.statements:
            self.script.add(transaction)
            self._pages |= transaction.pages

    def commit(self, *, is_last: bool) -> bytes:
        """Returns the new generation."""
        connection = self.connection
        self._is_whole = False
        stamp = redo.new_stamp(connection, is_closed=is_last)
        connection.execute("COMMIT")
        self.script, self._pages, self._has_one_commit = Script(), set(), False
        return stamp.generation

    def sync(self) -> None:
        self._disk.sync(self._wal)
        self._disk.sync(self._wal.parent)

    def checkpoint(self) -> None:
        """A reader, such as a backup, may keep it from copying all."""
        is_busy, frames, copied = self._other.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
        self.is_checkpointed = not is_busy and frames == copied

    def follow_checkpoint(self) -> None:
        """The log starts over only for a transaction that began after all of it was copied."""
        salt, self._salt = self._salt, self._read_salt()
        self._has_one_commit = salt != self._salt
        self._is_whole &= not self.is_checkpointed

    def _read_salt(self) -> bytes:
        with contextlib.suppress(OSError), self._wal.open("rb") as file:
            return file.read(_WAL_SALT.stop)[_WAL_SALT]
        return b""
