"""The schema of a list of positions, and the sheet that every format of it is read into."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import lru_cache, partial
from itertools import islice
from typing import NamedTuple

from controller.errors import InputError
from controller.inputs import table
from controller.inputs.cells import heading, number, plain_number, small_number
from controller.inputs.table import DELIMITERS, Row, Schema, Shape, Table, column_title
from controller.model.site import MAX_NODES

MAX_ROWS = 2 * MAX_NODES
MAX_COLUMNS = 200
_MAX_CELLS = 500_000
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "in": 0.0254}
DECIMAL_ADVICE = "give --decimal point or --decimal comma"
# In order of preference.
ID_WORDS = (
    *("id", "nodeid", "moteid", "sensorid", "deviceid", "node", "mote", "name", "nodename"),
    *("hostname", "host", "networkaddress", "label", "sensor", "device", "station", "nom"),
    *("nombre", "uid", "address", "mac", "macaddress", "eui64", "eui", "serial", "number", "no"),
)
_ROLES = dict.fromkeys(ID_WORDS, "id") | {
    word: role
    for role, words in {
        "x": ("x", "east", "easting"),
        "y": ("y", "north", "northing"),
        "z": ("z", "height", "alt", "altitude", "elevation", "elev", "ele"),
        "lat": ("lat", "latitude", "latitud"),
        "lon": ("lon", "lng", "long", "longitude", "longitud"),
    }.items()
    for word in words
}
_FILLER = "(?:position|pos|coordinates?|coords?|location|loc|gps|utm|wgs84|decimal|node)*"
_UNITS = {unit: unit for unit in METRES} | {
    **dict.fromkeys(("metre", "metres", "meter", "meters"), "m"),
    **dict.fromkeys(("feet", "foot"), "ft"),
    **dict.fromkeys(("inch", "inches"), "in"),
    **dict.fromkeys(("deg", "degree", "degrees", "dd"), "deg"),
}
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW+-]?) ?{_PART} ?(?:° ?(?:{_PART} ?' ?(?:{_PART} ?(?:\"|''))?)?)? ?([NSEW]?)"
)

Warn = Callable[[str], None]


class Compound(str):
    """A list or a flag from JSON. It is empty as an id or a coordinate, but may be equipment."""

    written: str

    @classmethod
    def of(cls, written: str) -> "Compound":
        cell = cls()
        cell.written = written
        return cell


def written(cell: str) -> str:
    """The cell's text, also if it is a list or a flag."""
    return cell.written if isinstance(cell, Compound) else cell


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


def escaped(name: str) -> str:
    """The name with `_` for each character that an id or a tag may not have."""
    return re.sub(r"^\.|[/\\+#]", "_", "".join(c if c.isprintable() else "_" for c in name))


class Sheet(NamedTuple):
    header: Row | None
    rows: list[Row]

    @property
    def width(self) -> int:
        if self.header:
            return len(self.header.cells)
        return Shape(False, Counter(len(r.cells) for r in self.rows if has_pair(r.cells))).width

    def title(self, column: int) -> str:
        return column_title(self.header, column)


class Label(NamedTuple):
    """What a heading says about an id or a coordinate."""

    role: str | None
    word: str
    unit: str | None  # as written, if it is none that we know


@lru_cache(maxsize=1024)
def label(text: str) -> Label:
    """Reads a heading such as `Node ID`, `pos_x`, `Y (cm)` or `position.z`."""
    parts = heading(text.replace("°", " deg"))
    words, notes = parts.words, re.findall(r"\w+", parts.note.casefold())
    unit = next((_UNITS[note] for note in reversed(notes) if note in _UNITS), " ".join(notes))
    if len(words) > 1 and words[-1] in _UNITS:
        unit = _UNITS[words.pop()]
        if len(words) > 1 and words[-1] == "in":
            words.pop()
    word = "".join(words)
    if word not in _ROLES:
        word = re.sub(f"^{_FILLER}|{_FILLER}$", "", word)
    if word not in _ROLES and "." in parts.name.strip(". "):
        return label(text[:100].partition(".")[2])
    return Label(_ROLES.get(word), word, unit or None)


def is_coordinate(text: str) -> bool:
    return label(text).role not in (None, "id")


def names_a_position(cells: Iterable[str]) -> bool:
    roles = {label(cell).role for cell in cells}
    return roles >= {"x", "y"} or roles >= {"lat", "lon"}


@lru_cache(maxsize=65_536)
def is_number(cell: str) -> bool:
    """Whether the cell is a length or an angle."""
    values, unit = number(cell)
    return bool(values and (not unit or unit in METRES)) or angle(cell) is not None


def has_pair(cells: list[str]) -> bool:
    """Whether two of the cells are numbers, which could be a position."""
    return len(list(islice(filter(is_number, cells[:MAX_COLUMNS]), 2))) == 2


def angle(cell: str) -> float | None:
    """The degrees in a cell such as `45,5` or `45°30'N`."""
    if not (match := _ANGLE.fullmatch(plain_number(cell))):
        return small_number(cell, "") if "e" in cell.lower() else None
    before, *parts, after = match.groups("0")
    size = sum(float(part.replace(",", ".")) / 60**place for place, part in enumerate(parts))
    return float(-size if {before, after} & {"-", "S", "W"} else size)


def check_size(rows: int, columns: int = 0) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"more than {MAX_ROWS:,} rows; a site has at most {MAX_NODES:,} nodes")
    if columns > MAX_COLUMNS:
        raise InputError(f"more than {MAX_COLUMNS} columns")
    if rows * columns > _MAX_CELLS:
        raise InputError(f"more than {_MAX_CELLS:,} cells; remove the columns that are not needed")


class Positions(Schema):
    """A list of positions. `named` are the headings that the user gave for its coordinates."""

    def __init__(self, named: Collection[str]) -> None:
        self._named = named

    def is_header(self, cells: list[str]) -> bool:
        return names_a_position(cells) or any(cell.casefold() in self._named for cell in cells)

    def is_data(self, cells: list[str]) -> bool:
        return has_pair(cells)

    def match(self, row: Row, shape: Shape) -> float:
        is_prose = (shape.is_spaced or row.is_comment) and 0 < shape.width < len(row.cells)
        return not is_prose and self.is_header(row.cells[:MAX_COLUMNS])

    def may_be_header(self, row: Row, shape: Shape) -> bool:
        words = list(filter(None, row.cells))
        if any(map(is_number, words)) or len(set(words)) < len(words):
            return False
        lines_up = not shape.is_spaced and len(row.cells) == shape.width
        is_likely = lines_up or any(map(is_coordinate, words))
        return is_likely and any(map(str.isalpha, "".join(words[1:])))

    def starts_data(self, row: Row, shape: Shape) -> bool:
        words = sum(not is_number(cell) for cell in row.cells[:MAX_COLUMNS] if cell)
        is_prose = shape.is_spaced and words > 1 and len(row.cells) != shape.width
        return has_pair(row.cells) and not is_prose

    def keeps_rows_above(self, rows: list[Row], header: int) -> bool:
        """Sorting moves a header down. Unlike a title, a row has numbers where the others do."""

        def patterns(rows: list[Row]) -> set[tuple[bool, ...]]:
            data = (row.cells for row in rows if not row.is_comment and has_pair(row.cells))
            return {tuple(map(is_number, cells[:MAX_COLUMNS])) for cells in data}

        upper, lower = patterns(rows[:header]), patterns(rows[header + 1 :])
        if lower and rows[header].is_comment:  # a remark between rows of the same width
            return bool({*map(len, upper)} & {*map(len, lower)})
        return bool(upper & lower if lower else upper)


def sheet_of_rows(rows: list[Row], named: Collection[str], warn: Warn) -> Sheet:
    return _sheet(table.table_of(iter(rows), Positions(named), partial(_leave_out, warn)))


def sheet_of_text(text: str, named: Collection[str], warn: Warn) -> Sheet:
    # A third leaves room for blank lines between the rows.
    check_size((text.rstrip(f"{DELIMITERS}\n").count("\n") + 1) // 3)
    parsed = table.read_table(text, Positions(named), partial(_leave_out, warn))
    return Sheet(parsed.header, list(_aligned(_sheet(parsed), parsed, warn)))


def _leave_out(warn: Warn, line: int, reason: str) -> None:
    warn(f"line {line}: left out: {reason}")


def _sheet(parsed: Table) -> Sheet:
    rows = list(parsed.rows)
    counted = [parsed.header, *rows] if parsed.header else rows
    check_size(len(counted), max((len(row.cells) for row in counted), default=0))
    return Sheet(parsed.header, rows)


def _aligned(sheet: Sheet, parsed: Table, warn: Warn) -> Iterator[Row]:
    """The rows whose cells line up. One too many or too few shifts the others."""
    delimiter, width = parsed.delimiter, sheet.width
    if all(len(row.cells) == width for row in sheet.rows):
        yield from sheet.rows
        return
    full = [row for row in sheet.rows if has_pair(row.cells)]
    least = min((len(row.cells) for row in full), default=width)
    if sheet.header:
        ends_in_number = is_coordinate(sheet.header.cells[-1])
    else:
        ends_in_number = any(is_number(row.cell(width - 1)) for row in full)
    for row in sheet.rows:
        count = len(row.cells)
        # An empty cell may be one of the row's own, pushed out by a decimal comma.
        is_pushed = delimiter == "," and count > max(width, least) and not ends_in_number
        is_long = any(row.cells[width:]) or is_pushed
        is_short = count < width and delimiter == "," and sheet.header is None and ends_in_number
        if (is_long or is_short) and has_pair(row.cells):
            raise parsed.misfit(row, width)
        if is_long or (count < width and delimiter == " "):
            _leave_out(warn, row.line, parsed.compare_width(row, width))
        else:
            yield row
