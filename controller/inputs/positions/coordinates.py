"""Each row's position in metres."""

import math
import reprlib
from statistics import median_low
from typing import NamedTuple

from controller.errors import InputError
from controller.inputs.positions.columns import Columns
from controller.inputs.positions.headings import heading
from controller.inputs.positions.numbers import METRES, Lengths, angle
from controller.inputs.positions.projection import Place, distance_m, east_north_m, south_west
from controller.inputs.positions.sheet import Row, Sheet, Warn, usable

_DEGREES = {"lat": 90, "lon": 360}
_SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "average", "mean"}
_FARTHEST_M = 1e9
# Within this, the plane is true to about one part in 10,000.
_REACH_M = 100_000


class Position(NamedTuple):
    row: Row
    x: float
    y: float
    z: float | None


def read_positions(
    sheet: Sheet, columns: Columns, mark: str | None, unit: str | None, warn: Warn
) -> list[Position]:
    """With latitude and longitude, x and y are still those angles."""
    axes = columns.axes
    units = {role: unit or _unit(sheet, axes[role]) for role in axes if role not in _DEGREES}
    lengths = Lengths((row.cell(axes[role]) for row in sheet.rows for role in units), mark)
    # A unit on one axis speaks for an axis that has none.
    usual = next(filter(None, units.values()), None)
    positions = []
    for row in sheet.rows:
        label = row.cell(columns.ids[0]) if columns.ids else ""
        if label.casefold().rstrip(":") in _SUMMARIES:
            warn(f"line {row.line}: left out {label!r}: taken for a summary of the other rows")
            continue
        try:
            values = {
                role: _value(row.cell(column), role, lengths, units.get(role) or usual or "m")
                for role, column in axes.items()
            }
        except InputError as error:
            raise InputError(f"line {row.line}: {error}") from None
        x, y, z = (*values.values(), None)[:3]
        if lacking := next((role for role, value in values.items() if value is None), None):
            cell = row.cell(axes[lacking])
            cause = f"is {reprlib.repr(str(cell))}, not a number" if cell else "is empty"
            who = f" {reprlib.repr(str(label))}" if label else ""
            outcome = f"no height for{who or ' it'}" if lacking == "z" else f"left out{who}"
            warn(f"line {row.line}: {outcome}: {lacking} {cause}")
        if x is not None and y is not None:
            positions.append(Position(row, x, y, z))
    if "x" in axes and not usual and _look_like_degrees(positions):
        raise InputError(
            f"line {positions[0].row.line}: the positions look like degrees; say which is which, "
            f"as in --columns lon={axes['x'] + 1},lat={axes['y'] + 1}, or give --unit m"
        )
    return positions


def projected(positions: list[Position], warn: Warn) -> tuple[list[Position], Place]:
    """East and north of the south-west corner, and above the lowest node."""
    places = [Place(each.x, each.y) for each in positions]
    middle = Place(median_low(p.lon for p in places), median_low(p.lat for p in places))
    centre = min(places, key=lambda place: distance_m(place, middle))
    near = []
    for position, place in zip(positions, places, strict=True):
        if (away_m := distance_m(place, centre)) > _REACH_M:
            warn(f"line {position.row.line}: left out: {away_m / 1000:,.0f} km from the others")
        else:
            near.append((position, place))
    origin = south_west([place for _, place in near])
    floor = min((each.z for each, _ in near if each.z is not None), default=0)
    return [
        Position(each.row, *east_north_m(place, origin), None if each.z is None else each.z - floor)
        for each, place in near
    ], origin


def _value(cell: str, role: str, lengths: Lengths, unit: str) -> float | None:
    cell = usable(cell)
    value = angle(cell) if role in _DEGREES else lengths.metres(cell, unit)
    if value is not None and not abs(value) <= _DEGREES.get(role, _FARTHEST_M):
        advice = "; --columns says which column is which" if role in _DEGREES else ""
        raise InputError(f"{role} {cell!r} is out of range{advice}")
    return value


def _unit(sheet: Sheet, column: int) -> str | None:
    if not sheet.header:
        return None
    name = sheet.header.cell(column)
    if (unit := heading(name).unit) and unit not in METRES:
        advice = "--columns lat=...,lon=..." if unit == "deg" else "--unit"
        raise InputError(
            f"line {sheet.header.line}: {name!r} is in no known unit of length; give {advice}"
        )
    return unit


def _look_like_degrees(positions: list[Position]) -> bool:
    """No site fits on a palm, but most fit in a tenth of a degree."""
    points = [(each.x, each.y) for each in positions if each.x or each.y]
    if not points or any(max(abs(x), abs(y)) > 180 for x, y in points):
        return False
    return 0 < max(math.dist(points[0], point) for point in points) < 0.1
