"""How the state folder fails, in words for the operator."""

import sqlite3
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


class Explained:
    """Turns a failure within it into a StoreError. No generator, since every query passes here."""

    def __init__(self, path: Path, verb: str) -> None:
        self._path, self._verb = path, verb

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if isinstance(error, FAILURES):
            cause = cause_of(error)
            raise StoreError(f"{self._path}: cannot {self._verb} the database: {cause}") from error
