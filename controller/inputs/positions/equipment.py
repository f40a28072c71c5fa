"""Each row's keys besides its id and position, with a warning for each column left out.

A heading is only a hint: `Link` may hold web addresses, and `Battery` a make. So a column in which
no cell suits its key is left out with a warning, and so is a single such cell. Only a column that
the user has named must be valid: a list of positions imports whatever its other columns hold.
"""

import reprlib
from collections.abc import Mapping
from statistics import median

from controller.errors import InputError
from controller.inputs.cells import DecimalMark, number
from controller.inputs.positions.columns import Columns
from controller.inputs.positions.keys import (
    Keys,
    are_ticks,
    is_blank,
    key_heading,
    read_value,
    sensor_kind,
    tick,
    unit_at_end,
    units_of,
    volts_last,
)
from controller.inputs.positions.sheet import (
    DECIMAL_ADVICE,
    Formula,
    Sheet,
    Warn,
    is_number,
    written,
)
from controller.inputs.positions.tags import read_tags
from controller.inputs.table import Row, unused_columns
from controller.model.site import Equipment

# A number with no unit that is further than this from the default is a percentage, volts or such.
_PLAUSIBLE = 100


class _UnsuitedError(InputError):
    """The whole column holds something else."""


def read_equipment(
    sheet: Sheet, columns: Columns, given: Mapping[str, str], decimal: str | None, warn: Warn
) -> list[Keys]:
    numeric = [*columns.axes.values(), *(c for c, key in columns.keys.items() if units_of(key))]
    cells = (volts_last(row.cell(column)) for row in sheet.rows for column in numeric)
    mark = DecimalMark(cells, DECIMAL_ADVICE, decimal)
    equipment: list[Keys] = [{} for _ in sheet.rows]
    sources: dict[str, int] = {}
    for column, key in columns.keys.items():
        try:
            if key in sources and key != "sensors":
                other = sheet.title(sources[key])
                raise _UnsuitedError(f"{other} gives it; --columns {key}={column + 1} takes this")
            values = _read_column(sheet, column, key, key in given, mark, warn)
        except _UnsuitedError as error:
            warn(f"left out {sheet.title(column)}, which is not taken for {key}: {error}")
            continue
        if any(values):
            sources[key] = column
        for row, keys, more in zip(sheet.rows, equipment, values, strict=True):
            _merge(keys, more, row.line, warn)
    _split_sensor_names(sheet, equipment, warn)
    for keys, tags in zip(equipment, read_tags(sheet, columns.tags, warn), strict=True):
        keys["tags"] = tags
    rows = [Row(row.line, list(map(written, row.cells))) for row in sheet.rows]
    used = {*columns.ids[:1], *columns.axes.values(), *columns.keys, *columns.tags}
    if unused := unused_columns(sheet.header, rows, used):
        warn(
            f"left out {unused}; --columns tags=COLUMN makes tags of a column, "
            "and KEY=COLUMN reads it as another key"
        )
    return equipment


def _read_column(
    sheet: Sheet, column: int, key: str, is_given: bool, mark: DecimalMark, warn: Warn
) -> list[Keys]:
    heading = sheet.header.cell(column) if sheet.header else ""
    named, unit, is_vague = key_heading(heading)
    unit = unit or (unit_at_end(key, heading) if units_of(key) else "")
    if heading and are_ticks(written(row.cell(column)) for row in sheet.rows):
        ticks = [tick(written(row.cell(column))) for row in sheet.rows]
        if key == "sensors" and named != key:
            name = sensor_kind(heading) or heading
            return [read_value(key, name, "", mark) if each else {} for each in ticks]
        if key == "mains" and "batter" in heading.casefold():
            return [{} if each is None else {key: not each} for each in ticks]
    if is_vague and not is_given and any(is_number(row.cell(column)) for row in sheet.rows):
        raise _UnsuitedError(f"it holds numbers; --columns {key}={column + 1} takes 1 for yes")
    values = _read_cells(sheet, column, key, unit, is_given, mark, warn)
    if not is_given and len(values) > 1 and all(keys.get("sink") for keys in values):
        raise _UnsuitedError("it marks every node, as a column of each node's own sink would")
    if units_of(key) and not unit:
        _assume_unit(sheet, column, key, values, is_given, warn)
    return values


def _read_cells(
    sheet: Sheet, column: int, key: str, unit: str, is_given: bool, mark: DecimalMark, warn: Warn
) -> list[Keys]:
    title, values, mistakes = sheet.title(column), [], []
    for row in sheet.rows:
        cell = written(row.cell(column))
        try:
            values.append({} if is_blank(cell) else read_value(key, cell, unit, mark))
        except InputError as error:
            if is_given or isinstance(cell, Formula):
                raise InputError(f"line {row.line}: {title}: {error}") from None
            mistakes.append((row.line, error))
            values.append({})
    if mistakes and all(keys.get(key) in (None, []) for keys in values):
        line, cause = mistakes[0]
        raise _UnsuitedError(f"line {line}: {cause}")
    for line, cause in mistakes:
        warn(_left_out(line, title, key, cause))
    return values


def _left_out(line: int, title: str, key: str, cause: object) -> str:
    return f"line {line}: {title}: left out, so {key} keeps its default: {cause}"


def _assume_unit(
    sheet: Sheet, column: int, key: str, values: list[Keys], is_given: bool, warn: Warn
) -> None:
    """Takes the numbers without a unit out of `values` if they are unlikely in the key's own."""
    filled = [(row, keys) for row, keys in zip(sheet.rows, values, strict=True) if keys.get(key)]
    if not (bare := [(row, keys) for row, keys in filled if not number(row.cell(column)).unit]):
        return
    title, typical = sheet.title(column), median(keys[key] for _, keys in bare)
    own, default = next(iter(units_of(key))), Equipment.model_fields[key].default
    advice = f"add the unit to the heading, as in ({own})"
    if is_given or not default or 1 / _PLAUSIBLE < typical / default < _PLAUSIBLE:
        warn(f"{title} has no unit, and is read as {key}, in {own}; the heading can give another")
    elif len(bare) == len(filled):
        raise _UnsuitedError(f"it has no unit, and {typical:g} {own} is unlikely; {advice}")
    else:
        for row, keys in bare:
            cause = f"it has no unit, and {keys.pop(key):g} {own} is unlikely"
            warn(_left_out(row.line, title, key, cause))


def _merge(keys: Keys, more: Keys, line: int, warn: Warn) -> None:
    for key, value in more.items():
        if key == "sensors":
            keys[key] = keys.get(key, []) + value
        elif keys.setdefault(key, value) != value:
            warn(f"line {line}: two cells disagree on {key}, and the first is taken; correct one")


def _split_sensor_names(sheet: Sheet, equipment: list[Keys], warn: Warn) -> None:
    """Splits `temp camera` in two if each word is a name elsewhere, but not `soil moisture`."""
    first_lines: dict[str, int] = {}
    known = {name for keys in equipment for name in keys.get("sensors", ())}
    for row, keys in zip(sheet.rows, equipment, strict=True):
        names: list[str] = []
        for name in keys.get("sensors", ()):
            names += name.split() if known.issuperset(name.split()) else [name]
        keys["sensors"] = list(dict.fromkeys(names))
        for name in names:
            first_lines.setdefault(name, row.line)
    spellings: dict[str, str] = {}
    for name, line in first_lines.items():
        shown = f"line {line}: {reprlib.repr(name)}"
        if " " in name:
            warn(f"{shown} is read as one sensor; put commas between several")
        if (other := spellings.setdefault(name.casefold(), name)) != name:
            warn(f"{shown} and {other!r} are two sensors, as case counts; spell them alike")
