"""A consistent copy of a state folder, taken while its controller runs or before a migration."""

import contextlib
import os
import shutil
import sqlite3
import tempfile
from pathlib import Path

from controller.errors import InputError
from controller.service.storage import operator_token, redo
from controller.service.storage.disk import Disk
from controller.service.storage.failures import FAILURES, REMEDY, StoreError, cause_of
from node_agent.saving.sync import sync_path

DATABASE_NAME = "state.db"


def back_up(state: Path, out: Path) -> None:
    """`out` appears whole or not at all, and is a state folder itself."""
    if not (state / DATABASE_NAME).is_file():
        raise InputError(f"{state}: holds no {DATABASE_NAME}")
    if out.exists():
        raise InputError(f"{out}: already exists")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".vsn-backup-", dir=out.parent) as scratch:
            _copy(state, Path(scratch, "state"))
            Path(scratch, "state").rename(out)
        sync_path(out.parent)
    except FAILURES as error:
        raise StoreError(f"{state}: cannot back it up to {out}: {cause_of(error)}") from error


def keep_format(state: Path, out: Path, disk: Disk) -> None:
    """One from an earlier try is replaced, since the old release may have run after it."""
    partial, former = (out.with_name(f"{out.name}.{tag}") for tag in ("partial", "former"))
    refusal = f"{state}: not migrated, since it cannot be backed up first"
    shutil.rmtree(partial, ignore_errors=True)
    space = disk.space(state)
    # The migration, the redo file and the reserve need room too.
    needed = sum(file.stat().st_size for file in state.glob(f"{DATABASE_NAME}*")) + 4 * space.share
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
        shutil.rmtree(partial, ignore_errors=True)
        is_damaged = type(error) is sqlite3.DatabaseError
        advice = REMEDY if is_damaged else "mend that, and start again"
        raise StoreError(f"{refusal}: {cause_of(error)}; {advice}") from error


def _copy(state: Path, out: Path) -> None:
    out.mkdir(mode=0o700)
    source, changes = state / DATABASE_NAME, state / redo.FILE_NAME
    # The redo file first. If it is folded meanwhile, the database has all that was in it.
    content = redo.read_file(changes)
    uri = f"{source.resolve().as_uri()}?mode=rw"
    with contextlib.closing(sqlite3.connect(uri, uri=True)) as live:
        if live.execute("PRAGMA auto_vacuum").fetchone() == (0,):  # as release 0.1 made them
            live.execute("PRAGMA auto_vacuum = INCREMENTAL")  # it changes only the copy
        live.execute("VACUUM INTO CAST(? AS TEXT)", [os.fsencode(out.resolve() / DATABASE_NAME)])
    with contextlib.closing(sqlite3.connect(out / DATABASE_NAME, isolation_level=None)) as copy:
        try:
            redo.fold(copy, changes, content)
        except StoreError:  # a read that is overtaken by writes finds a gap
            redo.fold(copy, changes, redo.read_file(changes))
        ((verdict, *_), *_) = copy.execute("PRAGMA quick_check").fetchall()
    if verdict != "ok":
        raise sqlite3.DatabaseError(" ".join(verdict.split()))
    if (token := state / operator_token.FILE_NAME).exists():
        shutil.copy(token, out)
    for path in (*out.iterdir(), out):
        sync_path(path)
