"""Which column holds what: as the user says, as the header says, or as the cells show."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from controller.errors import InputError
from controller.inputs.positions.keys import KEYS, are_ticks, key_heading, sensor_kind
from controller.inputs.positions.sheet import (
    ID_WORDS,
    Sheet,
    Warn,
    has_pair,
    is_number,
    label,
    written,
)
from controller.inputs.positions.tags import TagColumn, given_column, tag_name
from node_agent.toml_table import suggest

_ROLES = ("id", "x", "y", "z", "lat", "lon")
_NONE = "-"
_EXAMPLE = "--columns id=1,x=2,y=3"


class Columns(NamedTuple):
    ids: list[int]  # the first gives the ids; a sink may be named by any
    axes: dict[str, int]  # x and y, or lon and lat; then z, if there is one
    keys: dict[int, str]  # those that may hold a key of the node
    tags: dict[int, TagColumn]


class Given(NamedTuple):
    """What `--columns` says, with each column as a heading or a number."""

    roles: dict[str, str]
    tags: list[str]  # `-` before a column leaves it out, and alone all that are not named


def parse_columns(option: str | None) -> Given:
    given: dict[str, str] = {}
    tags = []
    for pair in option.split(",") if option else ():
        role, _, column = (part.strip().casefold() for part in pair.partition("="))
        if role in ("tags", "tag") and column:
            tags.append(column)
            continue
        if role not in _ROLES:
            role = _key_named(role)
        if not role or role in given or not column:
            raise InputError(
                f"--columns: cannot use {pair!r}; give any of {', '.join(_ROLES + KEYS)} once, "
                f"or tags, with a heading or a number, as in {_EXAMPLE}"
            )
        given[role] = column
    if given.keys() & {"x", "y"} and given.keys() & {"lat", "lon"}:
        raise InputError("--columns: give x and y, or lat and lon, not both")
    return Given(given, tags)


def _key_named(role: str) -> str:
    """The key with this name. `battery` will do for `battery_j`."""
    return next((key for key in KEYS if role in (key, key.rpartition("_")[0] or key)), "")


def position_headings(given: Mapping[str, str]) -> set[str]:
    """The headings that `--columns` gives for coordinates, by which the header is known."""
    columns = {column for role, column in given.items() if role in _ROLES and role != "id"}
    return {column for column in columns if not column.isdecimal()} - {_NONE}


def choose_columns(sheet: Sheet, option: Given, warn: Warn) -> Columns:
    given = option.roles
    tagged = [c for text in option.tags if not text.startswith(_NONE) for c in _find(sheet, text)]
    chosen = {role: _find(sheet, column) for role, column in given.items()}
    taken = [column for columns in chosen.values() for column in columns]
    if len(set(taken)) < len(taken):
        raise InputError("--columns: one column is given twice")
    offered = _by_heading(sheet) if sheet.header else _by_content(sheet, given, tagged)
    roles = {role: [c for c in offered.get(role, []) if c not in taken] for role in _ROLES} | chosen
    axes = _axes(sheet, roles, given)
    keys = {column: key for key in KEYS for column in chosen.get(key, [])}
    used_up = {*axes.values(), *keys}
    others = [c for c in offered.get("id", []) + _unique_texts(sheet) if c not in used_up]
    ids = list(dict.fromkeys(roles["id"] + others)) if given.get("id") != _NONE else []
    if not ids and "id" not in given:
        warn("no column of ids, so the nodes are numbered from 1; --columns id=... names one")
    if sheet.header and ids and "id" not in given and label(sheet.header.cell(ids[0])).role != "id":
        warn(f"the ids come from column {ids[0] + 1}; --columns id=... names another")
    if not sheet.header and not given.keys() & {"x", "lat"}:
        used = ({"id": ids[0]} if ids else {}) | axes
        reading = ",".join(f"{role}={column + 1}" for role, column in used.items())
        warn(f"no header, so read as --columns {reading}")
    for column, name in enumerate(sheet.header.cells if sheet.header else ()):
        key = key_heading(name).key
        if sensor_kind(name) and are_ticks(written(row.cell(column)) for row in sheet.rows):
            key = "sensors"
        if key and key not in given and column not in used_up and column not in ids[:1]:
            keys[column] = key
    tags = _tag_columns(sheet, option.tags, tagged, {*ids[:1], *axes.values(), *keys})
    return Columns(ids, axes, keys, tags)


def _tag_columns(
    sheet: Sheet, given: list[str], tagged: list[int], used: set[int]
) -> dict[int, TagColumn]:
    """The `tagged` columns, and those with a known heading that are not `used` otherwise."""
    header = sheet.header.cells if sheet.header else []
    barred = {
        c for text in given if text.startswith(_NONE) for c in _find(sheet, text[1:] or _NONE)
    }
    if barred.intersection(tagged):
        raise InputError("--columns: one column is both given for tags and left out")
    columns = {
        column: TagColumn(name, is_given=False)
        for column, text in enumerate(header)
        if _NONE not in given and column not in used | barred
        if (name := tag_name(text)) is not None
    }
    columns |= {column: given_column(header[column] if header else "") for column in tagged}
    return dict(sorted(columns.items()))


def _axes(sheet: Sheet, roles: dict[str, list[int]], given: Mapping[str, str]) -> dict[str, int]:
    line = (sheet.header or sheet.rows[0]).line
    names = sheet.header.cells if sheet.header else []
    is_flat = "x" in given or (roles["x"] and roles["y"] and not given.keys() & {"lat", "lon"})
    plane = ("x", "y") if is_flat else ("lon", "lat")
    if not all(roles[role] for role in plane):
        among = ", ".join(name[:30] for name in names[:12]) or f"{sheet.width} with no header"
        raise InputError(
            f"line {line}: cannot tell which columns hold the position, among {among}; "
            f"name them, as in {_EXAMPLE}"
        )
    for role in (*plane, "z"):
        if len(roles[role]) > 1:
            first, second = roles[role][:2]
            raise InputError(
                f"line {line}: both {names[first]!r} and {names[second]!r} could be {role}; "
                f"choose, as in --columns {role}={first + 1}"
            )
    return {role: roles[role][0] for role in (*plane, "z") if roles[role]}


def _find(sheet: Sheet, column: str) -> list[int]:
    names = [name.casefold() for name in sheet.header.cells] if sheet.header else []
    if column == _NONE:
        return []
    if column in names:
        return [names.index(column)]
    if re.fullmatch("[0-9]{1,4}", column) and 1 <= int(column) <= sheet.width:
        return [int(column) - 1]
    advice = suggest(column, names) if names else f"give a number from 1 to {sheet.width}"
    raise InputError(f"--columns: no column {column!r}; {advice}")


def _by_heading(sheet: Sheet) -> dict[str, list[int]]:
    headings = [label(name) for name in sheet.header.cells] if sheet.header else []
    roles = {r: [c for c, each in enumerate(headings) if each.role == r] for r in _ROLES}
    roles["id"].sort(
        key=lambda column: (
            not all(row.cell(column) for row in sheet.rows if has_pair(row.cells)),
            headings[column].word == "sensor" and _repeats(sheet, column),
            ID_WORDS.index(headings[column].word),
        )
    )
    if not roles["id"] and headings[0].role is None and _is_whole(sheet, 0, distinct=True):
        roles["id"] = [0]
    roles["z"] = [c for c in roles["z"] if headings[c].word == "z"] or roles["z"]
    return roles


def _by_content(
    sheet: Sheet, given: Mapping[str, str], tagged: Collection[int]
) -> dict[str, list[int]]:
    """Guesses only the usual orders: an id, then x, y and perhaps z; or two numbers and text."""
    if given.keys() & {"x", "y", "lat", "lon"}:
        return {"id": [0]} if _is_whole(sheet, 0, distinct=True) else {}
    filled = [c for c in range(sheet.width) if c not in tagged and _cells(sheet, c)]
    numeric = [column for column in filled if _is_numeric(sheet, column)]
    words = [column for column in filled if column not in numeric]
    ids = words[:1]
    if "id" in given:
        ids = _find(sheet, given["id"])
        numeric = [column for column in numeric if column not in ids]
    elif len(numeric) > 2 and filled[0] in numeric:
        if words or not _is_whole(sheet, filled[0], distinct=False):
            return {}
        ids = [numeric.pop(0)]
    if len(numeric) > 3:
        return {}
    return {"id": ids} | {role: [column] for role, column in zip("xyz", numeric, strict=False)}


def _cells(sheet: Sheet, column: int) -> list[str]:
    return [cell for row in sheet.rows if (cell := row.cell(column))]


def _repeats(sheet: Sheet, column: int) -> bool:
    """Whether different rows share a value, as with kinds of sensor but not with ids."""
    rows = {tuple(row.cells) for row in sheet.rows if has_pair(row.cells)}
    return len({cells[column : column + 1] for cells in rows}) < len(rows)


def _is_numeric(sheet: Sheet, column: int) -> bool:
    cells = _cells(sheet, column)
    return 2 * sum(map(is_number, cells)) >= len(cells)


def _is_whole(sheet: Sheet, column: int, distinct: bool) -> bool:
    cells = [cell for cell in _cells(sheet, column) if is_number(cell)]
    are_whole = bool(cells) and all(cell.isdecimal() for cell in cells)
    return are_whole and (not distinct or len(set(cells)) == len(cells))


def _unique_texts(sheet: Sheet) -> list[int]:
    """Columns of text in which no two rows agree."""
    return [
        column
        for column in range(sheet.width)
        if len(set(cells := _cells(sheet, column))) == len(cells) > len(sheet.rows) / 2
        and not _is_numeric(sheet, column)
    ]
