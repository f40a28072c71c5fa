"""CSV and its kin: cells between tabs, semicolons, bars, commas or spaces."""

import csv
import re
from collections.abc import Collection, Iterator
from itertools import islice

from controller.errors import InputError
from controller.inputs.positions.headings import is_coordinate
from controller.inputs.positions.numbers import is_number
from controller.inputs.positions.sheet import Row, Sheet, Warn, check_size, headed, usual_width

# In order of preference: a comma or a space is more likely than the others to be part of a cell.
_DELIMITERS = "\t;|, "
_COMMENT = re.compile(r"^\s*(?:#+|//|%)[ ]*")
_SAMPLE_LINES = 200


def read_delimited(text: str, named: Collection[str], warn: Warn) -> Sheet:
    lines = text.split("\n")
    while len(lines) > 1 and not lines[-1].strip(_DELIMITERS):
        lines.pop()
    check_size(len(lines) // 3)  # leaves room for blank lines between the rows
    if declared := re.match(r'"?sep=(.)"?[\t;, ]*$', lines[0], re.IGNORECASE):
        delimiter, lines[0] = declared[1], ""
    else:
        filled = (line for line in lines if line.strip(_DELIMITERS) and not _COMMENT.match(line))
        sample = [line[:2000] for line in islice(filled, _SAMPLE_LINES)]
        delimiter = max(_DELIMITERS, key=lambda each: _fitting_rows(sample, each))
    sheet = headed(list(_rows(lines, delimiter)), named, delimiter == " ", warn)
    return Sheet(sheet.header, list(_aligned(sheet, delimiter, warn)))


def _fitting_rows(sample: list[str], delimiter: str) -> int:
    return usual_width(Row(0, _split(line, delimiter)) for line in sample)[1]


def _split(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([_tidy(line, delimiter)], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _tidy(line: str, delimiter: str) -> str:
    if delimiter != " ":
        return line
    # Neither a unit in brackets nor a remark at the end is a cell.
    return re.sub(r" (?=[(\[][^\W\d]+[)\]])| # .*", "", re.sub(r"[ \t]+", " ", line.strip()))


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    bare = (_tidy(_COMMENT.sub("", line), delimiter) + "\n" for line in lines)
    reader = csv.reader(bare, delimiter=delimiter, skipinitialspace=True)
    start = 0
    try:
        for cells in reader:
            if reader.line_num > start + 1 and _joins_rows(
                lines[start : reader.line_num], delimiter
            ):
                raise InputError(f"line {start + 1}: a quotation mark is not closed")
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(start + 1, cells, bool(_COMMENT.match(lines[start])))
            start = reader.line_num
    except csv.Error:
        raise InputError(f"line {start + 1}: a cell is too long, or a quote is open") from None


def _joins_rows(lines: list[str], delimiter: str) -> bool:
    """As opposed to one row with a cell of several lines."""
    rows = (Row(0, _split(line.replace('"', ""), delimiter)) for line in lines)
    return sum(row.has_pair for row in rows) > 1 or "".join(lines).count('"') % 2 == 1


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
            advice = "put quotes around a cell that holds the separator"
            if delimiter == ",":
                advice = "if one has a decimal comma, put it in quotes or write a point"
            raise InputError(f"line {row.line}: {misfit}; {advice}")
        if is_long or (count < width and delimiter == " "):
            warn(f"line {row.line}: left out: {misfit}")
        else:
            yield row
