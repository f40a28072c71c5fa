"""The database's format: brought up to date after a backup, and checked."""

import sqlite3
from importlib import resources
from pathlib import Path

from controller.events import EventLog
from controller.service.storage import backup, redo
from controller.service.storage.disk import Disk
from controller.service.storage.failures import REMEDY, StoreError

log = EventLog(__name__)


def migrate(path: Path, connection: sqlite3.Connection, disk: Disk) -> None:
    """In one transaction, so that an interruption leaves the format that the backup has."""
    folder = resources.files(__package__) / "migrations"
    scripts = sorted(folder.iterdir(), key=lambda script: script.name)
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version > len(scripts):
        raise StoreError(f"{path}: written by a newer release (format {version})")
    copy = path.with_name(f"backup-format-{version}")
    if not version:  # only an empty file can be given this
        connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
    elif version < len(scripts):
        log.info("state.backing_up", format=version, backup=str(copy))
        backup.keep_format(path.parent, copy, disk)
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute(f"PRAGMA synchronous = {'FULL' if disk.is_durable else 'OFF'}")
    if version == len(scripts):
        return
    if version:
        changes = path.with_name(redo.FILE_NAME)  # its statements are for the old format
        redo.fold(connection, changes, redo.read_file(changes))
    steps = "\n".join(script.read_text() for script in scripts[version:])
    connection.executescript(f"BEGIN; {steps} PRAGMA user_version = {len(scripts)}; COMMIT;")
    if version:
        log.info("state.migrated", format=len(scripts), backup=str(copy))


def check(path: Path, connection: sqlite3.Connection) -> None:
    """Not the samples and events, which could take minutes and which no decision rests on."""
    for table in ("facts", "leases", "programs", "tenants", "usage"):
        if connection.execute(f"PRAGMA quick_check({table})").fetchall() != [("ok",)]:
            raise StoreError(f"{path}: the table {table} is damaged; {REMEDY}")
