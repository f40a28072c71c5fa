"""A node's tags, from lists of names and from columns such as `Floor`, which give `floor=2`."""

import re
import reprlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from controller.errors import InputError
from controller.inputs.cells import Exact, heading, is_missing, plain_name, plain_number
from controller.inputs.positions.keys import are_ticks, tick
from controller.inputs.positions.sheet import Sheet, Warn, escaped, is_number, usable, written
from controller.model.fields import checked_name

_PLACES = (
    "floor|level|storey|room|building|wing|zone|area|group"
    "|etage|stockwerk|raum|gebaude|salle|batiment|planta|piso|sala|edificio|zona"
)
_PLACE_HEADING = re.compile(rf"(?:node)?({_PLACES})(?:no|nr|num|number|name|id)?")
_LIST_HEADING = re.compile(r"(?:node)?(?:tags?\d?\d?|labels|keywords)")
_UNDER_TAGS = re.compile(r"(?:.*\.)?(?:tags|labels)\.(.+)", re.IGNORECASE)  # an object in JSON
_WHOLE = re.compile(r"\+?(-?\d+)(?:[.,]0+)?")
_NESTED = ("[...]", "{...}")


class TagColumn(NamedTuple):
    name: str  # what stands before `=`; empty if the cells list whole tags
    is_given: bool  # by --columns, so that a cell that cannot be read is an error


def tag_name(text: str) -> str | None:
    """The `TagColumn.name` of a heading that is known to give tags, or else None."""
    name, note = heading(text)
    word = "".join(heading(name.rstrip(". ").rpartition(".")[2]).words)
    if _LIST_HEADING.fullmatch(word):
        return ""
    # With a unit, as in `Level (m)` or `Area m2`, it is a measurement.
    if not note and "%" not in name and (place := _PLACE_HEADING.fullmatch(word)):
        return place[1]
    member = _UNDER_TAGS.fullmatch(text[:100])
    return _snake_case(member[1]) if member else None


def given_column(text: str) -> TagColumn:
    """The column with this heading, which the user has asked for."""
    name = tag_name(text)
    return TagColumn(_snake_case(text) if name is None else name, is_given=True)


def _snake_case(text: str) -> str:
    return "_".join(re.findall(r"\w+", plain_name(text).lower()))


def read_tags(sheet: Sheet, columns: Mapping[int, TagColumn], warn: Warn) -> list[list[str]]:
    """Each row's tags. A value gets its warning once, on the first line that has it."""
    tags: list[list[str]] = [[] for _ in sheet.rows]
    allowed: dict[str, str | None] = {}
    spellings: dict[str, str] = {}
    for column, kind in columns.items():
        for own, (place, texts) in zip(tags, _read_column(sheet, column, kind, warn), strict=True):
            for text in texts:
                if text not in allowed:
                    allowed[text] = _allowed(text, place, warn)
                    if (other := spellings.setdefault(text.casefold(), text)) != text:
                        both = f"{reprlib.repr(text)} and {reprlib.repr(other)}"
                        warn(f"{place}: {both} are two tags, as case counts; spell them alike")
                if tag := allowed[text]:
                    own.append(tag)
    return [list(dict.fromkeys(own)) for own in tags]


def _read_column(
    sheet: Sheet, column: int, kind: TagColumn, warn: Warn
) -> Iterator[tuple[str, list[str]]]:
    """For each row, the cell's place in a message, and its tags as they are written."""
    cells = [written(row.cell(column)) for row in sheet.rows]
    filled = [cell for cell in cells if not is_missing(cell)]
    # Floors 0 and 1, or the wing N, are no ticks.
    may_be_ticks = kind.name and not _PLACE_HEADING.fullmatch(kind.name)
    has_ticks = may_be_ticks and are_ticks(filled) and not any(map(is_number, filled))
    # Among the rooms 2.1 and 2.2, the text 2.0 is a name.
    are_whole = all(_WHOLE.fullmatch(plain_number(cell)) for cell in filled)
    for row, cell in zip(sheet.rows, cells, strict=True):
        place = f"line {row.line}: {sheet.title(column)}"
        try:
            values = _values(cell, are_whole, is_list=not kind.name)
        except InputError as error:
            if kind.is_given:
                raise InputError(f"{place}: {error}") from None
            warn(f"{place}: left out, so it gives no tag: {error}")
            values = []
        if has_ticks:
            yield place, [kind.name] if tick(cell) else []
        else:
            yield place, [f"{kind.name}={value}" if kind.name else value for value in values]


def _values(cell: str, are_whole: bool, is_list: bool) -> list[str]:
    if usable(cell) in _NESTED:
        raise InputError("it is neither a value nor a list of names in quotes")
    whole = _WHOLE.fullmatch(plain_number(cell))
    if whole and (isinstance(cell, Exact) or (are_whole and not is_list)):
        return [whole[1]]
    text = plain_name(cell)
    if is_list or text.startswith("["):
        parts = re.split(r"[,;|\n]", text[1:-1] if re.fullmatch(r"\[.*\]", text) else text)
        parts = [re.sub(r"^(['\"])(.*)\1$", r"\2", part.strip()) for part in parts]
    else:
        parts = re.split(r"[;|\n]", text)
    return [part for part in map(str.strip, parts) if not is_missing(part)]


def _allowed(text: str, place: str, warn: Warn) -> str | None:
    try:
        tag = checked_name(escaped(text))
    except ValueError as error:
        warn(f"{place}: left out the tag {reprlib.repr(text)}, which {error}")
        return None
    if tag != text:
        warn(f"{place}: {text!r} is not allowed as a tag, and becomes {tag!r}")
    elif " " in tag and "=" not in tag:
        warn(f"{place}: {tag!r} is read as one tag; put commas between several")
    return tag
