"""Samples as lines of JSON, CSV or line protocol, and the names under which files are saved."""

import csv
import io
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from enum import StrEnum
from typing import NamedTuple

from controller.escaping import escape_formula, printable, printable_json
from controller.feeds import line_protocol
from controller.views import FileView, SampleView

Warn = Callable[[str], None]

_COLUMNS = ("time", "point", "number", "node", "value")
_LONGEST_NAME_BYTES = 255


class FormatName(StrEnum):
    JSON = "json"
    CSV = "csv"
    INFLUX = "influx"


class Format(NamedTuple):
    line: Callable[[SampleView], bytes]
    heading: bytes = b""


class Changes:
    """Counts the samples that were not written as they are, for one warning of each kind."""

    def __init__(self, warn: Warn, *, at_once: bool) -> None:
        """`at_once` also warns of the first of each kind, for a feed that may never end."""
        self._warn, self._at_once = warn, at_once
        self._counts: Counter[tuple[str, str]] = Counter()

    def add(self, what: str, advice: str) -> None:
        if self._at_once and (what, advice) not in self._counts:
            self._warn(f"{what}: 1 so far; {advice}")
        self._counts[what, advice] += 1

    def report(self) -> None:
        for (what, advice), count in self._counts.items():
            if count > 1 or not self._at_once:
                self._warn(f"{what}: {count:,}; {advice}")


def json_lines(changes: Changes, *, only_ascii: bool = False) -> Format:
    def line(sample: SampleView) -> bytes:
        if sample.value_base64 is not None:
            changes.add("samples that are not UTF-8", "value_base64 has their bytes")
        return f"{printable_json(sample.model_dump_json(ensure_ascii=only_ascii))}\n".encode()

    return Format(line)


def csv_rows(changes: Changes, *, raw: bool, terminal_encoding: str | None = None) -> Format:
    def encoded(cells: Iterable[object]) -> bytes:
        csv.writer(row := io.StringIO()).writerow(cells)
        if terminal_encoding:
            return row.getvalue().encode(terminal_encoding, "backslashreplace")
        return row.getvalue().encode(errors="surrogateescape")

    def line(sample: SampleView) -> bytes:
        *cells, _ = sample.model_dump(mode="json", include=set(_COLUMNS)).values()
        exact = sample.raw.decode(errors="surrogateescape")
        escaped = sample.raw.decode(errors="backslashreplace")
        cells.append(printable(escaped) if terminal_encoding else exact if raw else escaped)
        row = cells if raw else list(map(escape_formula, cells))
        if row != cells:
            changes.add("rows with a ' before what looks like a formula", "--raw leaves it out")
        if cells[-1] != exact:
            changes.add("rows with bytes shown as escapes", "--raw into a file keeps them")
        return encoded(row)

    return Format(line, encoded(_COLUMNS))


def influx_lines(lease: str) -> Format:
    return Format(lambda sample: line_protocol.line(lease, sample))


def file_name(file: FileView, *, portable: bool = False) -> str:
    """Return a name that sorts by time, is unique, and cannot escape its folder.

    It suits this machine, or any machine if it is `portable`.
    """
    reserved = '/\\:*?"<>|' if portable or os.name == "nt" else "/\\"
    encoding = "utf-8" if portable else sys.getfilesystemencoding()
    start = f"{file.time:%Y%m%dT%H%M%SZ}_p{file.point}_{file.id}_"
    own = "".join(c if c.isprintable() and c not in reserved else "_" for c in file.name)
    own = own.encode(encoding, "replace").decode(encoding)
    return start + own.encode()[len(start) - _LONGEST_NAME_BYTES :].decode(errors="ignore")
