"""How the state folder fails, in words for the operator."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from controller.errors import VsnError

REMEDY = "restore a backup, or move the folder away to start afresh"
FAILURES = (sqlite3.Error, OSError, ValueError)  # the last is a row gone bad


class StoreError(VsnError):
    """The database cannot be read or written. What was being stored is not."""


class RefusedError(StoreError):
    """A change was not tried, for a fault of the disk that is known already."""


def cause_of(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error).partition("\n")[0]


@contextlib.contextmanager
def explained(path: Path, verb: str) -> Iterator[None]:
    try:
        yield
    except FAILURES as error:
        raise StoreError(f"{path}: cannot {verb} the database: {cause_of(error)}") from error
