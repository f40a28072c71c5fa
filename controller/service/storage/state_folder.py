"""The state folder of any release: its migration, its check, its backup and its token file."""

import contextlib
import json
import os
import secrets
import shutil
import sqlite3
import tempfile
from importlib import resources
from pathlib import Path

from controller.errors import InputError, VsnError
from controller.events import EventLog
from controller.service.storage import redo
from controller.service.storage.disk import FAILURES, REMEDY, Disk, StoreError, cause_of
from controller.service.storage.writer import Writer
from node_agent.durable import sync_path

DATABASE_NAME = "state.db"
TOKEN_NAME = "operator.token"

log = EventLog(__name__)


def upgrade(path: Path, writer: Writer, disk: Disk) -> None:
    """Migrates in one transaction, so that an interruption leaves the format of the backup."""
    folder, connection = resources.files(__package__) / "migrations", writer.connection
    scripts = sorted(folder.iterdir(), key=lambda script: script.name)
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version > len(scripts):
        raise StoreError(f"{path}: written by a newer release (format {version})")
    copy, changes = path.with_name(f"backup-format-{version}"), path.with_name(redo.FILE_NAME)
    is_old = 0 < version < len(scripts)
    if not version:  # only an empty file can be given this
        connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
    elif is_old:
        log.info("state.backing_up", format=version, backup=str(copy))
        _keep_format(path.parent, copy, disk)
    writer.configure()
    if is_old and (warning := redo.replay(connection, changes, redo.read(changes))):
        log.warning("state.incomplete", reason=warning)
    if steps := "\n".join(script.read_text() for script in scripts[version:]):
        connection.execute("PRAGMA temp_store = FILE")  # sorting all samples may not fit in memory
        connection.executescript(f"BEGIN; {steps} PRAGMA user_version = {len(scripts)}; COMMIT;")
        writer.configure()
    if is_old:
        changes.unlink(missing_ok=True)
        log.info("state.migrated", format=len(scripts), backup=str(copy))


def check(path: Path, connection: sqlite3.Connection) -> None:
    """Looks for damage, but not among output and events, which could take minutes."""
    for table in ("facts", "leases", "programs", "tenants", "usage"):
        if connection.execute(f"PRAGMA quick_check({table})").fetchall() != [("ok",)]:
            raise StoreError(f"{path}: the table {table} is damaged; {REMEDY}")


def loss_of_state(state: Path) -> str:
    """A warning if the folder has been in use, and its database is gone."""
    if not os.access(state / TOKEN_NAME, os.F_OK) or (state / DATABASE_NAME).exists():
        return ""
    return (
        f"{state} has {TOKEN_NAME} but had no {DATABASE_NAME}, so the site starts with no leases, "
        "data or tenants; if that is wrong, stop the controller and restore a backup"
    )


def site_name(state: Path) -> str | None:
    """The site to which the folder belongs. None if it is new, or cannot be read."""
    uri = f"{(state / DATABASE_NAME).resolve().as_uri()}?mode=ro"
    try:
        with contextlib.closing(sqlite3.connect(uri, uri=True)) as connection:
            row = connection.execute("SELECT value FROM facts WHERE key = 'site'").fetchone()
        return json.loads(row[0]) if row else None
    except (sqlite3.Error, ValueError):  # opening the state will say what is wrong
        return None


def back_up(state: Path, out: Path) -> str:
    """Makes `out`, whole or not at all, a consistent copy. Returns a warning, if there is one."""
    if not (state / DATABASE_NAME).is_file():
        raise InputError(f"{state}: holds no {DATABASE_NAME}")
    if out.exists():
        raise InputError(f"{out}: already exists")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".vsn-backup-", dir=out.parent) as scratch:
            warning = _copy(state, Path(scratch, "state"))
            Path(scratch, "state").rename(out)
        sync_path(out.parent)
    except FAILURES as error:
        raise StoreError(f"{state}: cannot back it up to {out}: {cause_of(error)}") from error
    return warning


def _keep_format(state: Path, out: Path, disk: Disk) -> None:
    """Replaces the backup of an earlier try, since the old release may have run after it."""
    partial, former = (out.with_name(f"{out.name}.{tag}") for tag in ("partial", "former"))
    refusal = f"{state}: not migrated, since it cannot be backed up first"
    shutil.rmtree(partial, ignore_errors=True)
    space = disk.space(state)
    # New indexes take up to half as much again while they are built, and the reserve needs space.
    size = sum(file.stat().st_size for file in state.glob(f"{DATABASE_NAME}*"))
    needed = 1.5 * size + 4 * space.share
    if space.free < needed:
        earlier = f"delete {out} of an earlier try, " if out.exists() else ""
        raise StoreError(
            f"{refusal}: that needs {needed / 1e6:,.1f} MB, and {space.free / 1e6:,.1f} MB are "
            f"free; {earlier}make room, or move the folder to a larger disk"
        )
    try:
        _copy(state, partial)
        if out.exists():
            shutil.rmtree(former, ignore_errors=True)
            out.rename(former)
        partial.rename(out)
        sync_path(state)
        shutil.rmtree(former, ignore_errors=True)
    except FAILURES as error:
        is_damaged = type(error) is sqlite3.DatabaseError
        advice = REMEDY if is_damaged else "fix that, and start again"
        raise StoreError(f"{refusal}: {cause_of(error)}; {advice}") from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _copy(state: Path, out: Path) -> str:
    out.mkdir(mode=0o700)
    source, changes = state / DATABASE_NAME, state / redo.FILE_NAME
    # The redo file first. If release 0.2 empties it meanwhile, the database has all that it held.
    content = redo.read(changes)
    uri = f"{source.resolve().as_uri()}?mode=rw"
    with contextlib.closing(sqlite3.connect(uri, uri=True)) as live:
        if live.execute("PRAGMA auto_vacuum").fetchone() == (0,):  # as release 0.1 made them
            live.execute("PRAGMA auto_vacuum = INCREMENTAL")  # it changes only the copy
        live.execute("VACUUM INTO CAST(? AS TEXT)", [os.fsencode(out.resolve() / DATABASE_NAME)])
    with contextlib.closing(sqlite3.connect(out / DATABASE_NAME, isolation_level=None)) as copy:
        try:
            warning = redo.replay(copy, changes, content)
        except StoreError:  # a read that is overtaken by writes finds a gap
            warning = redo.replay(copy, changes, redo.read(changes))
        ((verdict, *_), *_) = copy.execute("PRAGMA quick_check").fetchall()
    if verdict != "ok":
        raise sqlite3.DatabaseError(" ".join(verdict.split()))
    if (token := state / TOKEN_NAME).exists():
        shutil.copy(token, out)
    for path in (*out.iterdir(), out):
        sync_path(path)
    return warning


def operator_token(state: Path) -> str:
    """Read the operator's token, or write a new one that only the file's owner can read."""
    path = state / TOKEN_NAME
    try:
        if path.exists() and (token := path.read_text(errors="replace").strip()):
            return token
        token = secrets.token_urlsafe(32)
        with open(path, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            os.fchmod(file.fileno(), 0o600)
            file.write(token + "\n")
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise VsnError(f"{path}: cannot keep the operator token: {error.strerror}") from None
    return token
