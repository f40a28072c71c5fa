"""Lengths and angles as people write them, with either decimal mark."""

import re
from collections.abc import Iterable
from functools import lru_cache

from controller.errors import InputError
from controller.inputs.cells import plain_number

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "in": 0.0254}

_LENGTH = re.compile(rf"([+-]?[.,]?\d[\d.,' ]*?(?:[eE][+-]?\d+)?) ?({'|'.join(METRES)})?")
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW+-]?) ?{_PART} ?(?:° ?(?:{_PART} ?' ?(?:{_PART} ?(?:\"|''))?)?)? ?([NSEW]?)"
)
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+)(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


class Exact(str):
    """A number from JSON or a workbook, whose point is always a decimal point."""


@lru_cache(maxsize=65_536)
def is_number(cell: str) -> bool:
    return bool(_readings(cell)) or angle(cell) is not None


def angle(cell: str) -> float | None:
    """In degrees. No angle reaches a thousand, so either mark is a decimal mark."""
    if not (match := _ANGLE.fullmatch(plain_number(cell))):
        return next(iter(_readings(cell).values()), None) if "e" in cell.lower() else None
    before, *parts, after = match.groups("0")
    size = sum(float(part.replace(",", ".")) / 60**place for place, part in enumerate(parts))
    return float(-size if {before, after} & {"-", "S", "W"} else size)


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if some of the cells allow only one and they all agree."""
    readings = (_readings(cell) for cell in cells if not isinstance(cell, Exact))
    shown = {next(iter(each)) for each in readings if len(each) == 1}
    return shown.pop() if len(shown) == 1 else None


def amount(cell: str, mark: str | None) -> float | None:
    """Of a cell with no unit. `32.400` is a likely battery either way, so it needs the mark."""
    readings = _readings(cell)
    if isinstance(cell, Exact) or len(set(readings.values())) < 2:
        return next(iter(readings.values()), None)
    if mark is None:
        raise _ambiguous(cell, readings)
    return readings[mark]


class Lengths:
    """Reads `1,234` by what the file's other numbers show, unless the mark is given."""

    def __init__(self, cells: Iterable[str], mark: str | None) -> None:
        self._given = mark
        readings = [(cell, _readings(cell)) for cell in cells if not isinstance(cell, Exact)]
        self._shown = {next(iter(each)) for _, each in readings if len(each) == 1}
        self._groups = any("," in cell and list(each) == ["."] for cell, each in readings)

    def metres(self, cell: str, unit: str) -> float | None:
        """A unit in the cell goes before that of its column."""
        readings, match = _readings(cell), _LENGTH.fullmatch(plain_number(cell))
        if not (readings and match):
            return None
        is_plain = isinstance(cell, Exact) or len(set(readings.values())) == 1
        value = next(iter(readings.values())) if is_plain else readings[self._mark(cell, readings)]
        return value * METRES[match[2] or unit]

    def _mark(self, cell: str, readings: dict[str, float]) -> str:
        if self._given:
            return self._given
        if "," not in self._shown and ("." in cell or self._groups):
            return "."
        if self._shown == {","} and "," in cell:
            return ","
        raise _ambiguous(cell, readings)


def _ambiguous(cell: str, readings: dict[str, float]) -> InputError:
    return InputError(
        f"{cell!r} may be {readings['.']:g} or {readings[',']:g}; "
        "give --decimal point or --decimal comma"
    )


def _readings(cell: str) -> dict[str, float]:
    """The value under each decimal mark that makes sense of the cell."""
    if not (match := _LENGTH.fullmatch(plain_number(cell))):
        return {}
    return {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", match[1]).replace(",", "."))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(match[1])
    }
