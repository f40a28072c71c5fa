"""Rows of cells under a header: the shape that every list of positions is brought into."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from itertools import islice
from typing import NamedTuple

from controller.errors import InputError
from controller.inputs.positions.headings import is_coordinate, names_a_position
from controller.inputs.positions.numbers import is_number
from controller.model.site import MAX_NODES

MAX_ROWS = 2 * MAX_NODES
MAX_COLUMNS = 200
_MAX_CELLS = 500_000
_TITLE_ROWS = 20

Warn = Callable[[str], None]


class Compound(str):
    """A list or a flag from JSON. It is empty as an id or a coordinate, but may be equipment."""

    written: str

    @classmethod
    def of(cls, written: str) -> "Compound":
        cell = cls()
        cell.written = written
        return cell


class Date(str):
    """A workbook's date, which is what a spreadsheet makes of a typed `1-2` or `1.5`."""


class Formula(str):
    """A workbook's formula whose value was not saved with it."""


def usable(cell: str) -> str:
    if isinstance(cell, Formula):
        raise InputError(
            f"the formula {cell[:40]!r} has no saved value; "
            "open the workbook in a spreadsheet program, and save it again"
        )
    if isinstance(cell, Date):
        raise InputError(f"{cell!r} is a date; format the column as text, and type it again")
    return cell


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def written(self, column: int) -> str:
        cell = self.cell(column)
        return cell.written if isinstance(cell, Compound) else cell

    @property
    def numbers(self) -> int:
        return sum(map(is_number, self.cells[:MAX_COLUMNS]))

    @property
    def has_pair(self) -> bool:
        """Two numbers, which could be a position."""
        return len(list(islice(filter(is_number, self.cells[:MAX_COLUMNS]), 2))) == 2


class Sheet(NamedTuple):
    header: Row | None
    rows: list[Row]

    @property
    def width(self) -> int:
        return len(self.header.cells) if self.header else usual_width(self.rows)[0]

    def title(self, column: int) -> str:
        """For a message."""
        name = self.header.cell(column) if self.header else ""
        return repr(name[:40]) if name else f"column {column + 1}"


def usual_width(rows: Iterable[Row]) -> tuple[int, int]:
    """Of the rows that could hold a position, and how many of them have it."""
    widths = Counter(len(row.cells) for row in rows if row.has_pair)
    return widths.most_common(1)[0] if widths else (0, 0)


def check_size(rows: int, columns: int = 0) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"more than {MAX_ROWS:,} rows; a site has at most {MAX_NODES:,} nodes")
    if columns > MAX_COLUMNS:
        raise InputError(f"more than {MAX_COLUMNS} columns")
    if rows * columns > _MAX_CELLS:
        raise InputError(f"more than {_MAX_CELLS:,} cells; remove the columns that are not needed")


def headed(rows: list[Row], named: Collection[str], spaced: bool, warn: Warn) -> Sheet:
    """Parts the title, the header and the data. `named` are headings that the user gave."""
    check_size(len(rows), max((len(row.cells) for row in rows if not row.is_comment), default=0))
    width, _ = usual_width(row for row in rows if not row.is_comment)
    data = (i for i, row in enumerate(rows) if not row.is_comment and row.has_pair)
    first = next((i for i in data if len(rows[i].cells) == width), len(rows))
    found = _header_index(rows[:first], width, named, spaced)
    if found is None and (found := _header_below_numbers(rows)) is not None:
        for row in rows[:found]:
            if row.has_pair:
                warn(f"line {row.line}: left out: taken for a title")
    if found is None:
        first = next((i for i in range(first) if _is_ragged_data(rows[i], spaced)), first)
        for row in rows[:first]:
            if not row.is_comment:
                warn(f"line {row.line}: left out: taken for a title")
    body = rows[first if found is None else found + 1 :]
    for row in rows if found is None else body:
        if row.is_comment and row.has_pair:
            warn(f"line {row.line}: left out: it is a comment")
    header = None if found is None else rows[found]
    return Sheet(header, [row for row in body if not row.is_comment])


def _header_below_numbers(rows: list[Row]) -> int | None:
    """A title may hold numbers too, but not where the data does, unlike a row sorted there."""
    top = [row for row in rows[:_TITLE_ROWS] if not row.is_comment]
    shapes = [tuple(map(is_number, row.cells)) for row in top]
    for index, row in enumerate(top[:-1]):
        if names_a_position(row.cells):
            above = {shape for shape in shapes[:index] if sum(shape) > 1}
            return rows.index(row) if above.isdisjoint(shapes[index + 1 :]) else None
    return None


def _is_ragged_data(row: Row, spaced: bool) -> bool:
    words = len(list(filter(None, row.cells))) - row.numbers
    return not row.is_comment and row.has_pair and not (spaced and words > 1)


def _header_index(above: list[Row], width: int, named: Collection[str], spaced: bool) -> int | None:
    known = [
        index
        for index, row in enumerate(above)
        if names_a_position(row.cells) or any(cell.casefold() in named for cell in row.cells)
        # Prose may mention x and y too.
        if not ((spaced or row.is_comment) and width and len(row.cells) > width)
    ]
    if known:
        return max(known, key=lambda index: (not above[index].is_comment, index))
    for index, row in reversed(list(enumerate(above))):
        filled = list(filter(None, row.cells))
        is_worded = any(map(str.isalpha, "".join(filled[1:]))) and len(set(filled)) == len(filled)
        if row.is_comment or row.numbers or not is_worded:
            continue
        # Between spaces, any title of the right length would pass for a header.
        if any(map(is_coordinate, filled)) or (not spaced and len(row.cells) == width):
            return index
    return None
