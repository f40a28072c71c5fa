"""A sensor's recorded values, from a logger's CSV or from `vsn data --csv`."""

import contextlib
import json
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from controller.errors import InputError
from controller.inputs import cells
from controller.inputs.text import read_text

_TIME = {"t", "time", "timestamp", "datetime", "date", "elapsed", "seconds"}
_NODE = {"node", "nodeid", "host", "mote", "moteid"}
_BESIDE = {"point", "number", "index", ""}  # never the values
_SECONDS = {"": 1, "s": 1, "sec": 1, "ms": 1e-3, "min": 60, "h": 3600, "d": 86_400}
_UNIX_MS = 1e11  # as seconds, this would be the year 5138
_SHEET_DAYS = (36_526, 73_051)  # as a spreadsheet counts those of this century
_DATES = [f"{day} %H:%M{end}" for day in ("%d.%m.%Y", "%d %b %Y") for end in (":%S", "")]
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?")
_THOUSAND = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_ROWS_ABOVE_HEADER, _LONGEST_HEADER = 20, 10_000

_Row = tuple[int, list[str]]  # with its line


class Series(NamedTuple):
    times_s: list[float] | None  # from the file's first; None if it has no times
    outcomes: list[float | OSError]


@dataclass(frozen=True)
class Recording:
    path: Path
    by_node: dict[str, Series]

    def of(self, node: str) -> Series:
        """That of a single node serves for any."""
        if len(self.by_node) == 1:
            return next(iter(self.by_node.values()))
        if node not in self.by_node:
            known = ", ".join(list(self.by_node)[:10])
            raise InputError(f"{self.path}: has no rows for the node {node!r}, only for {known}")
        return self.by_node[node]


class _Heading(NamedTuple):
    text: str
    name: str
    unit: str


def read_recording(path: Path, sensor: str) -> Recording:
    lines = read_text(path).split("\n")
    try:
        return Recording(path, _series(*_table(lines, sensor), sensor))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _heading(cell: str) -> _Heading:
    text = cells.plain_name(cell).casefold()
    match = re.fullmatch(r"(.*?)(?:\s*[(\[](.*)[)\]]|[_ /](s|sec|ms|min|h|d))", text)
    name, unit = (match[1], match[2] or match[3] or "") if match else (text, "")
    return _Heading(cell, re.sub(r"[\W_]", "", name), unit.strip())


def _table(lines: list[str], sensor: str) -> tuple[list[_Heading], list[_Row]]:
    """The header is the last of the first rows that has a known heading; a title may have one."""
    known = {*_TIME, *_NODE, "value", _heading(sensor).name}
    found: tuple[int, str, list[_Heading]] | None = None
    for number, written in enumerate(lines[:_ROWS_ABOVE_HEADER]):
        text = cells.COMMENT.sub("", written)[:_LONGEST_HEADER]
        delimiter = next((each for each in cells.DELIMITERS[:-1] if each in text), "\t")
        headings = [_heading(cell) for cell in cells.split(text, delimiter)]
        if any(each.name in known for each in headings):
            found = number + 1, delimiter, headings
    if found is None:
        raise InputError(f"has no header with a column `time`, `value` or `{sensor}`")
    start, delimiter, headings = found
    filled = cells.filled_rows([""] * start + lines[start:], delimiter, lambda row: len(row) > 1)
    rows = [(line, row) for line, row, is_comment in filled if not is_comment]
    for line, row in rows:
        if any(row[len(headings) :]):
            raise InputError(f"line {line}: too many cells; {cells.misfit_advice(delimiter)}")
        row += [""] * (len(headings) - len(row))
    if not rows:
        raise InputError("has no rows below its header")
    return headings, rows


def _series(headings: list[_Heading], rows: list[_Row], sensor: str) -> dict[str, Series]:
    timed = [n for n, each in enumerate(headings) if each.name in _TIME]
    node = next((n for n, each in enumerate(headings) if each.name in _NODE), None)
    column = _value_column(headings, sensor)
    outcomes = _outcomes([(line, row[column]) for line, row in rows], sensor)
    times_s = _times_s(rows, headings, timed) if timed else None
    members: defaultdict[str, list[int]] = defaultdict(list)
    for index in sorted(range(len(rows)), key=times_s.__getitem__ if times_s else int):
        members["" if node is None else cells.plain_name(rows[index][1][node])].append(index)
    return {
        name: Series(times_s and [times_s[n] for n in indices], [outcomes[n] for n in indices])
        for name, indices in members.items()
    }


def _value_column(headings: list[_Heading], sensor: str) -> int:
    wanted = _heading(sensor).name
    others = {n: h.name for n, h in enumerate(headings) if h.name not in _TIME | _NODE | _BESIDE}
    for fitting in (
        [n for n, name in others.items() if name == wanted],
        [n for n, name in others.items() if name.startswith(wanted) or wanted.startswith(name)],
        [n for n, name in others.items() if name == "value"],
        list(others),
    ):
        if len(fitting) == 1:
            return fitting[0]
        if fitting:
            break
    listed = ", ".join(repr(each.text) for each in headings if each.text)
    raise InputError(f"cannot tell which of {listed} has the values; name one column `{sensor}`")


def _outcomes(column: Sequence[tuple[int, str]], sensor: str) -> list[float | OSError]:
    """A value that is missing is a reading that failed."""
    present = [(n, _unwrapped(cell, sensor)) for n, cell in column if cell.lower() not in _MISSING]
    values = dict(zip((line for line, _ in present), _numbers(present), strict=True))
    failure = "line {} of its recording has no value"
    return [values[line] if line in values else OSError(failure.format(line)) for line, _ in column]


def _unwrapped(cell: str, sensor: str) -> str:
    """The built-in sampler sends such as `{"humidity": 45.3}`."""
    if cell.startswith("{"):
        with contextlib.suppress(ValueError, KeyError, RecursionError):
            fields = json.loads(cell)
            return str(next(iter(fields.values())) if len(fields) == 1 else fields[sensor])
    return cell


def _numbers(column: Sequence[tuple[int, str]]) -> list[float]:
    """A comma is a decimal mark, where the column shows that it is."""
    plain = [cells.plain_number(cell) for _, cell in column]
    has_shown = any("," in text and not _THOUSAND.fullmatch(text) for text in plain)
    for (line, cell), text in zip(column, plain, strict=True):
        if not _NUMBER.fullmatch(text):
            raise InputError(f"line {line}: {cell[:40]!r} is not a plain number such as 1234.5")
        if _THOUSAND.fullmatch(text.replace(".", ",") if has_shown else text) and (
            "." in text or not has_shown
        ):
            raise InputError(f"line {line}: {cell!r} may be in thousands; write such as 1234.5")
    return [float(text.replace(",", ".")) for text in plain]


def _times_s(rows: list[_Row], headings: list[_Heading], timed: list[int]) -> list[float]:
    """A date and a time of day may have a column each."""
    by_name = {headings[n].name: n for n in timed}
    joined = [by_name["date"], by_name["time"]] if {"date", "time"} <= set(by_name) else timed[:1]
    column = [(line, " ".join(row[n] for n in joined)) for line, row in rows]
    if _NUMBER.fullmatch(cells.plain_number(column[0][1])):
        counts, heading = _numbers(column), headings[joined[0]]
        if heading.unit not in _SECONDS:
            raise InputError(f"the unit of {heading.text!r} is none of s, ms, min, h and d")
        if not heading.unit and _SHEET_DAYS[0] < min(counts) <= max(counts) < _SHEET_DAYS[1]:
            advice = "head it `time (d)` if so, or else `time (s)`"
            raise InputError(f"{heading.text!r} may hold a spreadsheet's days; {advice}")
        unit = "ms" if not heading.unit and counts[0] > _UNIX_MS else heading.unit
        times_s = [count * _SECONDS[unit] for count in counts]
    elif _CLOCK.fullmatch(column[0][1]):
        times_s = _clock_times_s(column)
    else:
        times_s = [_date_s(line, cell) for line, cell in column]
    first_s = min(times_s)
    return [time_s - first_s for time_s in times_s]


def _clock_times_s(column: Sequence[tuple[int, str]]) -> list[float]:
    times_s: list[float] = []
    for line, cell in column:
        if not (match := _CLOCK.fullmatch(cell)):
            raise InputError(f"line {line}: {cell[:40]!r} is not a time such as 08:30:00")
        hours, minutes, seconds = (float(part.replace(",", ".")) for part in match.groups("0"))
        times_s.append(3600 * hours + 60 * minutes + seconds)
        if times_s[-1] < max(times_s[-2:]):
            raise InputError(f"line {line}: the time goes back; past midnight, give dates too")
    return times_s


def _date_s(line: int, cell: str) -> float:
    text = cells.plain_name(cell).replace("/", "-")
    for form in (None, *_DATES):
        with contextlib.suppress(ValueError):
            moment = datetime.strptime(text, form) if form else datetime.fromisoformat(text)
            return (moment - datetime(1970, 1, 1, tzinfo=moment.tzinfo and UTC)).total_seconds()
    such = "seconds, or a date such as 2027-03-01 08:30:00"
    raise InputError(f"line {line}: the time {cell[:40]!r} is not {such}")
