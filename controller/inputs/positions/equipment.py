"""Each row's keys besides its id and position, and a word on every column that gives none.

A heading is only a hint: `Link` may hold web addresses, and `Battery` a make. So a column in which
no cell suits its key is left out, aloud, and so is a single such cell. Only a column that the user
has named must be sound: release 0.1 imported these files whatever their other columns held.
"""

import reprlib
from collections.abc import Mapping
from statistics import median

from controller.errors import InputError
from controller.inputs.positions.columns import Columns
from controller.inputs.positions.keys import key_heading, units_of
from controller.inputs.positions.numbers import is_number, shown_mark
from controller.inputs.positions.sheet import Formula, Sheet, Warn
from controller.inputs.positions.values import Keys, is_blank, read_value, split_unit
from controller.model.site import Equipment

# A number with no unit that is further than this from the default is a percentage, volts or such.
_PLAUSIBLE = 100


class _UnsuitedError(InputError):
    """The whole column holds something else."""


def read_equipment(
    sheet: Sheet, columns: Columns, given: Mapping[str, str], mark: str | None, warn: Warn
) -> list[Keys]:
    numeric = [*columns.axes.values(), *(c for c, key in columns.keys.items() if units_of(key))]
    mark = mark or shown_mark(split_unit(row.cell(c))[0] for row in sheet.rows for c in numeric)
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
    _settle_sensors(sheet, equipment, warn)
    _name_the_rest(sheet, columns, warn)
    return equipment


def _read_column(
    sheet: Sheet, column: int, key: str, is_given: bool, mark: str | None, warn: Warn
) -> list[Keys]:
    _, unit, is_vague = key_heading(sheet.header.cell(column) if sheet.header else "")
    if is_vague and not is_given and any(is_number(row.cell(column)) for row in sheet.rows):
        raise _UnsuitedError(f"it holds numbers; --columns {key}={column + 1} takes 1 for yes")
    title, values, mistakes = sheet.title(column), [], []
    for row in sheet.rows:
        cell = row.written(column)
        try:
            values.append({} if is_blank(cell) else read_value(key, cell, unit, mark))
        except InputError as error:
            if is_given or isinstance(cell, Formula):
                raise InputError(f"line {row.line}: {title}: {error}") from None
            mistakes.append((row.line, error))
            values.append({})
    if mistakes:
        line, cause = mistakes[0]
        if all(keys.get(key) in (None, []) for keys in values):
            raise _UnsuitedError(f"line {line}: {cause}")
    for line, cause in mistakes:
        warn(f"line {line}: {title}: left out, so {key} keeps its default: {cause}")
    if not is_given and len(values) > 1 and all(keys.get("sink") for keys in values):
        raise _UnsuitedError("it marks every node, as a column of each node's own sink would")
    if units_of(key) and not unit and not is_given:
        pairs = zip(sheet.rows, values, strict=True)
        bare = [keys.get(key) for row, keys in pairs if not split_unit(row.cell(column))[1]]
        _assume_unit(title, key, list(filter(None, bare)), warn)
    return values


def _assume_unit(title: str, key: str, bare: list[float], warn: Warn) -> None:
    if not bare:
        return
    typical = median(bare)
    own, default = next(iter(units_of(key))), Equipment.model_fields[key].default
    advice = f"add the unit to the heading, as in ({own})"
    if default and not 1 / _PLAUSIBLE < typical / default < _PLAUSIBLE:
        raise _UnsuitedError(f"it has no unit, and {typical:g} {own} is unlikely; {advice}")
    warn(f"{title} has no unit, and is read as {key}, in {own}; for another, add it to the heading")


def _merge(keys: Keys, more: Keys, line: int, warn: Warn) -> None:
    for key, value in more.items():
        if key == "sensors":
            keys[key] = keys.get(key, []) + value
        elif keys.setdefault(key, value) != value:
            warn(f"line {line}: two cells disagree on {key}, and the first is taken; mend one")


def _settle_sensors(sheet: Sheet, equipment: list[Keys], warn: Warn) -> None:
    """`temp camera` is two sensors if each word is a name elsewhere, and `soil moisture` is one."""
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


def _name_the_rest(sheet: Sheet, columns: Columns, warn: Warn) -> None:
    used = {*columns.ids[:1], *columns.axes.values(), *columns.keys}
    rows = [sheet.header, *sheet.rows] if sheet.header else sheet.rows
    rest = [
        sheet.title(column)
        for column in range(max(len(row.cells) for row in rows) if rows else 0)
        if column not in used and any(row.written(column) for row in rows)
    ]
    if rest:
        warn(f"left out {', '.join(rest)}; --columns KEY=COLUMN reads a column as a node's key")
