"""The database in the state folder. A change shows at once, and reaches the disk soon after.

Whoever tells of a change first waits for it, through `writeback`.
"""

import contextlib
import fcntl
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from controller.errors import InputError
from controller.events import EventLog
from controller.service.storage import failures, operator_token, redo, schema
from controller.service.storage.backup import DATABASE_NAME
from controller.service.storage.disk import Disk
from controller.service.storage.failures import REMEDY, RefusedError, StoreError
from controller.service.storage.reserve import Reserve
from controller.service.storage.script import Script, Transaction
from controller.service.storage.working_copy import WorkingCopy
from controller.service.storage.writeback import Writeback
from node_agent.paced_clock import VirtualClock

__all__ = ["Database", "StoreError"]

log = EventLog(__name__)


class Database:
    def __init__(self, folder: Path, disk: Disk | None = None) -> None:
        self.path = folder / DATABASE_NAME
        self.disk = disk = disk or Disk(VirtualClock())
        with contextlib.ExitStack() as stack, self.explained("open"), disk.blocking():
            self._lock(folder, stack)
            self.reserve = Reserve(folder, disk)
            space = disk.space(folder)
            if space.free < space.share:  # SQLite cannot even read without files of its own
                self.reserve.release()
            connection = sqlite3.connect(self.path, isolation_level=None, timeout=1)
            stack.callback(connection.close)
            schema.migrate(self.path, connection, disk)
            schema.check(self.path, connection)
            stamp = redo.read_stamp(connection) or redo.new_stamp(connection, is_closed=True)
            changes = folder / redo.FILE_NAME
            if not (stamp.is_closed or changes.exists()):
                lost = "the changes of up to ten minutes before the last stop are lost"
                log.warning("state.incomplete", reason=f"{changes} is missing; {lost}")
            file = redo.RedoFile(changes, space.share, disk)
            stack.callback(file.close)
            self._copy = WorkingCopy(self.path, connection, disk)
            stack.callback(self._copy.close)
            self._copy.script = Script(file.resume(stamp.generation))
            self.query("SELECT 1")  # plays the script, or says why it cannot
            self.writeback = Writeback(self._copy, file, self.reserve, disk)
            stack.callback(self.writeback.stop)
            self.writeback.work()
            self._open = stack.pop_all()

    def close(self) -> None:
        with self.disk.blocking():
            self.writeback.finish()
            self._open.close()
            self.reserve.refill()  # with the room of SQLite's own files, for the next start

    def abandon(self) -> None:
        """As a kill would: nothing more is saved."""
        self._open.close()

    def query(self, sql: str, parameters: Sequence[object] = ()) -> list[Any]:
        with self.explained("read"):
            return self._copy.connection.execute(sql, parameters).fetchall()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[Transaction]:
        with self.explained("write"), self._copy.transaction() as transaction:
            yield transaction
            if transaction.statements and (objection := self.writeback.objection(transaction)):
                raise RefusedError(f"{self.path}: cannot write the database: {objection}")
        if transaction.statements:
            self.writeback.take(transaction)

    def explained(self, verb: str) -> contextlib.AbstractContextManager[None]:
        return failures.Explained(self.path, verb)

    def _lock(self, folder: Path, stack: contextlib.ExitStack) -> None:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: the state must be a folder, and this is a file")
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        lock = stack.enter_context((folder / "lock").open("w"))
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StoreError(f"{folder}: another controller is using this state") from None
        was_in_use = (folder / operator_token.FILE_NAME).exists()
        if was_in_use and self.path.exists() and not self.path.stat().st_size:
            raise StoreError(f"{self.path}: it is empty, though it was in use; {REMEDY}")
