"""The delimiter of a file of links, where its rows start, and which column holds what."""

import re
from itertools import islice
from typing import NamedTuple

from controller.errors import InputError
from controller.inputs.cells import COMMENT, DELIMITERS, declared_delimiter, split
from controller.inputs.links.headings import role_of, says_percent
from controller.inputs.links.notes import Notes
from controller.inputs.links.values import is_ratio

_NEEDED = ("src", "dst", "pdr")
_USUAL = (*_NEEDED, "rssi_dbm")
_SAMPLE_LINES = 200
_K7_LINE = re.compile(r'\s*"?\{\s*["}]')  # a spreadsheet adds quotes

_Lines = list[tuple[int, str]]


class Layout(NamedTuple):
    delimiter: str
    first_line: int  # of the rows
    header: list[str]  # empty if there is none
    columns: dict[str, int]
    width: int
    is_trace: bool = False
    in_percent: bool = False


def find_layout(lines: list[str], notes: Notes) -> Layout:
    declared = declared_delimiter(lines[0])
    numbered = islice(enumerate(lines, start=1), 1 if declared else 0, None)
    filled = ((number, line[:4000]) for number, line in numbered if line.strip(DELIMITERS))
    sample = list(islice(filled, _SAMPLE_LINES))
    delimiters = declared or DELIMITERS
    return _headed(sample, delimiters, notes) or _bare(sample, delimiters, notes)


def is_link(cells: list[str]) -> bool:
    """Whether a row could be one, in any order of columns."""
    return len(list(filter(None, cells))) >= len(_NEEDED) and any(map(is_ratio, cells))


def _headed(sample: _Lines, delimiters: str, notes: Notes) -> Layout | None:
    # A comment or a title may name the columns too, so the last plain line goes first.
    lines = sorted(sample, key=lambda each: (bool(COMMENT.match(each[1])), -each[0]))
    for delimiter in delimiters:
        headers = [
            (number, cells)
            for number, line in lines
            if _is_header(cells := split(COMMENT.sub("", line), delimiter))
        ]
        if not headers:
            continue
        header = headers[0][1]
        number = min(number for number, cells in headers if cells == header)
        rows = [split(line, delimiter) for n, line in sample if n > number]
        if rows and not any(map(is_link, rows)) and delimiter != delimiters[-1]:
            later = delimiters.partition(delimiter)[2]
            if other := _headed(sample, later, notes):
                return other
        if delimiter == " " and rows and all(len(row) < len(header) - 1 for row in rows):
            return None  # prose
        above = [(n, line) for n, line in sample if n < number and not COMMENT.match(line)]
        for n, line in above:
            if not _K7_LINE.match(line) and is_link(split(line, delimiter)):
                notes.left_out(n, "it is above the header")
        columns = _columns(header, number)
        is_trace = any(_K7_LINE.match(line) for _, line in above)
        is_trace |= columns.keys() >= {"time", "channel", "tx_count"}
        in_percent = says_percent(header[columns["pdr"]])
        return Layout(delimiter, number + 1, header, columns, len(header), is_trace, in_percent)
    return None


def _is_header(cells: list[str]) -> bool:
    return not any(map(is_ratio, cells[2:3])) and set(map(role_of, cells)) >= set(_NEEDED)


def _columns(header: list[str], line: int) -> dict[str, int]:
    columns: dict[str, int] = {}
    for role in filter(None, dict.fromkeys(map(role_of, header))):
        found = [column for column, name in enumerate(header) if role_of(name) == role]
        found = [column for column in found if header[column].casefold() == role] or found
        if len(found) > 1 and role != "time":
            first, second = (header[column][:30] for column in found[:2])
            raise InputError(
                f"line {line}: both {first!r} and {second!r} could be {role}; "
                "give that name to only the right one"
            )
        columns[role] = found[0]
    return columns


def _bare(sample: _Lines, delimiters: str, notes: Notes) -> Layout:
    """Only the usual order of columns."""
    lines = [(number, line) for number, line in sample if not COMMENT.match(line)]
    if not lines:
        raise InputError("holds no links")

    def fit(delimiter: str) -> tuple[int, int]:
        rows = [split(line, delimiter) for _, line in lines]
        return sum(map(_is_usual, rows)), sum(len(row) >= len(_NEEDED) for row in rows)

    delimiter = max(delimiters, key=fit)
    rows = [(number, split(line, delimiter)) for number, line in lines if not _K7_LINE.match(line)]
    first, cells = next(((n, cells) for n, cells in rows if _is_usual(cells)), (0, []))
    for number, above in rows:
        if number == first and not any(cells[len(_USUAL) :]):
            notes.assumed(first, f"no header, so the columns are {', '.join(_USUAL)}")
            return Layout(delimiter, first, [], {r: c for c, r in enumerate(_USUAL)}, len(_USUAL))
        filled = list(filter(None, above))
        is_prose = delimiter == " " and first not in (0, number) and len(filled) != len(cells)
        if len(filled) >= len(_NEEDED) and not is_prose:
            raise _unclear(number, above)
        notes.left_out(number, "it is taken for a title")
    raise _unclear(*rows[0]) if rows else InputError("holds no links")


def _is_usual(cells: list[str]) -> bool:
    return len(cells) >= len(_NEEDED) and is_ratio(cells[2])


def _unclear(line: int, cells: list[str]) -> InputError:
    roles = set(map(role_of, cells))
    lacking = ", ".join(role for role in _NEEDED if role not in roles)
    among = ", ".join(repr(cell[:30]) for cell in cells[:12])
    return InputError(
        f"line {line}: cannot tell which columns hold {lacking}, among {among}; "
        f"name them in a header, as in {','.join(_USUAL)}"
    )
