"""A list of positions in CSV or its kin."""

from collections.abc import Collection, Iterator
from itertools import islice

from controller.errors import InputError
from controller.inputs.cells import (
    COMMENT,
    DELIMITERS,
    declared_delimiter,
    filled_rows,
    misfit_advice,
    split,
)
from controller.inputs.positions.headings import is_coordinate
from controller.inputs.positions.numbers import is_number
from controller.inputs.positions.sheet import Row, Sheet, Warn, check_size, headed, usual_width

_SAMPLE_LINES = 200


def read_delimited(text: str, named: Collection[str], warn: Warn) -> Sheet:
    lines = text.split("\n")
    while len(lines) > 1 and not lines[-1].strip(DELIMITERS):
        lines.pop()
    check_size(len(lines) // 3)  # leaves room for blank lines between the rows
    if delimiter := declared_delimiter(lines[0]):
        lines[0] = ""
    else:
        filled = (line for line in lines if line.strip(DELIMITERS) and not COMMENT.match(line))
        sample = [line[:2000] for line in islice(filled, _SAMPLE_LINES)]
        delimiter = max(DELIMITERS, key=lambda each: _fitting_rows(sample, each))
    rows = [Row(*row) for row in filled_rows(lines, delimiter, _has_pair)]
    sheet = headed(rows, named, delimiter == " ", warn)
    return Sheet(sheet.header, list(_aligned(sheet, delimiter, warn)))


def _fitting_rows(sample: list[str], delimiter: str) -> int:
    return usual_width(Row(0, split(line, delimiter)) for line in sample)[1]


def _has_pair(cells: list[str]) -> bool:
    return Row(0, cells).has_pair


def _aligned(sheet: Sheet, delimiter: str, warn: Warn) -> Iterator[Row]:
    """A cell too many or too few moves the others into the wrong columns."""
    width, full = sheet.width, [row for row in sheet.rows if row.has_pair]
    least = min((len(row.cells) for row in full), default=width)
    if sheet.header:
        ends_in_number = is_coordinate(sheet.header.cells[-1])
    else:
        ends_in_number = any(is_number(row.cell(width - 1)) for row in full)
    for row in sheet.rows:
        count = len(row.cells)
        others = "the header has" if sheet.header else "other rows have"
        misfit = f"{count} cells where {others} {width}"
        # An empty cell may be one of the row's own, pushed out by a decimal comma.
        is_pushed = delimiter == "," and count > max(width, least) and not ends_in_number
        is_long = any(row.cells[width:]) or is_pushed
        is_short = count < width and delimiter == "," and sheet.header is None and ends_in_number
        if (is_long or is_short) and row.has_pair:
            raise InputError(f"line {row.line}: {misfit}; {misfit_advice(delimiter)}")
        if is_long or (count < width and delimiter == " "):
            warn(f"line {row.line}: left out: {misfit}")
        else:
            yield row
