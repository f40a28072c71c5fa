"""A consistent copy of a state folder, taken while its controller runs."""

import contextlib
import shutil
import sqlite3
import tempfile
from pathlib import Path

from controller.errors import InputError
from controller.service.state import database, tokens


def back_up(state: Path, out: Path) -> None:
    """`out` appears whole or not at all, and is a state folder itself."""
    source = state / database.FILE_NAME
    if not source.is_file():
        raise InputError(f"{state}: holds no {database.FILE_NAME}")
    if out.exists():
        raise InputError(f"{out}: already exists")
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".vsn-backup-", dir=out.parent) as scratch:
        partial = Path(scratch, "state")
        partial.mkdir(mode=0o700)
        try:
            with (
                contextlib.closing(
                    sqlite3.connect(f"{source.resolve().as_uri()}?mode=rw", uri=True)
                ) as live,
                contextlib.closing(sqlite3.connect(partial / database.FILE_NAME)) as copy,
            ):
                live.backup(copy)
                ((verdict, *_), *_) = copy.execute("PRAGMA quick_check").fetchall()
        except sqlite3.Error as error:
            verdict = str(error)
        if verdict != "ok":
            raise database.StoreError(f"{source}: cannot back it up: {' '.join(verdict.split())}")
        if (token := state / tokens.FILE_NAME).exists():
            shutil.copy(token, partial)
        partial.rename(out)
