"""Changes to the database as statements, which give the same rows and cursors when run again.

A statement may therefore read nothing but the database: no clock, and no `random()`.
"""

import base64
import json
import sqlite3
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

_Parameters = Sequence[object] | Mapping[str, object]


class Transaction:
    """Runs statements and notes them. It counts as a decision unless it is told otherwise."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self.statements: list[tuple[str, _Parameters]] = []
        self.is_decision = True
        self.gap_s = 0.0
        # A short statement can change many pages. Each key here stands for one of them.
        self.pages: set[Hashable] = set()
        self._connection = connection

    def may_wait(self, gap_s: float) -> None:
        """No command rests on it, and it needs no sync sooner than this after the last one."""
        self.is_decision, self.gap_s = False, gap_s

    def execute(self, sql: str, parameters: _Parameters = ()) -> sqlite3.Cursor:
        # Also one that changes no row: an ignored insert uses up a cursor.
        if not sql.startswith("SELECT"):
            self.statements.append((sql, parameters))
        return self._connection.execute(sql, parameters)

    def executemany(self, sql: str, rows: Iterable[_Parameters]) -> None:
        for parameters in rows:
            self.execute(sql, parameters)

    def most_bytes(self) -> int:
        """That it can take in a script."""
        return len(json.dumps(self.statements, default=_wrapped))


class Script:
    """A line of JSON for each transaction. A statement's text appears once, and then its number."""

    def __init__(self, text: bytes = b"") -> None:
        self.text = bytearray(text)
        self._numbers: dict[str, int] = {}

    def add(self, transaction: Transaction) -> None:
        line = []
        for sql, parameters in transaction.statements:
            line.append([self._numbers.get(sql, sql), parameters])
            self._numbers.setdefault(sql, len(self._numbers))
        self.text += json.dumps(line, separators=(",", ":"), default=_wrapped).encode() + b"\n"

    def play(self, connection: sqlite3.Connection) -> None:
        known: list[str] = []
        for line in self.text.splitlines():
            for sql, parameters in json.loads(line):
                if isinstance(sql, str):
                    known.append(sql)
                text = sql if isinstance(sql, str) else known[sql]
                connection.execute(text, _unwrapped(parameters)).fetchall()
        self._numbers = {sql: number for number, sql in enumerate(known)}


def _wrapped(blob: bytes) -> list[str]:
    return [base64.b64encode(blob).decode()]


def _unwrapped(parameters: list[Any] | dict[str, Any]) -> _Parameters:
    if isinstance(parameters, dict):
        return dict(zip(parameters, _unwrapped(list(parameters.values())), strict=True))
    return [base64.b64decode(each[0]) if isinstance(each, list) else each for each in parameters]
