"""Lines of CSV and its kin as cells: between tabs, semicolons, bars, commas or spaces."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator

from controller.errors import InputError

# In order of preference: a comma or a space is more likely than the others to be part of a cell.
DELIMITERS = "\t;|, "
COMMENT = re.compile(r"^\s*(?:#+|//|%)[ ]*")
_LONGEST_NUMBER = 50
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019\u2032\u2033\u00ba\uff0e\uff0c\uff0d", "--''\"°.,-")

IsData = Callable[[list[str]], bool]


def declared_delimiter(first_line: str) -> str | None:
    """Excel's `sep=;`."""
    declared = re.match(r'"?sep=(.)"?[\t;, ]*$', first_line, re.IGNORECASE)
    return declared[1] if declared else None


def split(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([_tidy(line, delimiter)], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def filled_rows(
    lines: list[str], delimiter: str, is_data: IsData
) -> Iterator[tuple[int, list[str], bool]]:
    """Each row's line, its cells, and whether it is a comment."""
    bare = (_tidy(COMMENT.sub("", line), delimiter) + "\n" for line in lines)
    reader = csv.reader(bare, delimiter=delimiter, skipinitialspace=True)
    start = 0
    try:
        for cells in reader:
            end = reader.line_num
            if end > start + 1 and _joins_rows(lines[start:end], delimiter, is_data):
                raise InputError(f"line {start + 1}: a quotation mark is not closed")
            if any(cells := [cell.strip() for cell in cells]):
                yield start + 1, cells, bool(COMMENT.match(lines[start]))
            start = end
    except csv.Error:
        raise InputError(f"line {start + 1}: a cell is too long, or a quote is open") from None


def misfit_advice(delimiter: str) -> str:
    """For a row with too many cells."""
    if delimiter == ",":
        return "if one has a decimal comma, put it in quotes or write a point"
    return "put quotes around a cell that holds the separator"


def plain_number(cell: str) -> str:
    """Without typography; empty if it is too long for a number."""
    if len(cell) > _LONGEST_NUMBER:
        return ""
    if not cell.isascii():
        cell = re.sub(r"\s", " ", unicodedata.normalize("NFC", cell).translate(_TYPOGRAPHY))
    return cell.removeprefix("'")  # a spreadsheet's mark for text


def plain_name(cell: str) -> str:
    return re.sub(r"[\u00a0\u202f]", " ", unicodedata.normalize("NFC", cell)).strip()


def _tidy(line: str, delimiter: str) -> str:
    if delimiter != " ":
        return line
    # Neither a unit in brackets nor a remark at the end is a cell.
    line = re.sub(r"[ \t]+", " ", line.strip())
    return re.sub(r" (?=[(\[](?:[^\W\d]+|%)[)\]])| # .*", "", line)


def _joins_rows(lines: list[str], delimiter: str, is_data: IsData) -> bool:
    """As opposed to one row with a cell of several lines."""
    rows = (split(line.replace('"', ""), delimiter) for line in lines)
    return sum(map(is_data, rows)) > 1 or "".join(lines).count('"') % 2 == 1
