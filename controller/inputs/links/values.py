"""The cells of a link. No ratio or level reaches a thousand, so either mark is a decimal mark."""

import re
import reprlib
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache

from controller.errors import InputError
from controller.inputs.cells import plain_number

_NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?) ?(%|dbm)?", re.IGNORECASE)
_COUNT = re.compile(r"(\d{1,12}|[1-9]\d{0,2}(?:[.,' ]\d{3}){1,3})(?:[.,]0{1,2})?")
_CHANNELS = re.compile(r"(\d{1,3})(?:[.,]0+|-(\d{1,3}))?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)[-_ T](\d\d?)[:.](\d\d)(?:[:.](\d\d))?")
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "none", "null"}
_WEAKEST_DBM = -200


def is_ratio(cell: str) -> bool:
    """By its form, not its size."""
    return _number(cell, "%") is not None


def ratio(cell: str, in_percent: bool, most: float) -> float:
    if (value := _number(cell, "%")) is None:
        raise _bad("pdr", cell, "is not a number")
    if in_percent or "%" in cell:
        if not 0 <= value / 100 <= most:
            raise _bad("pdr", cell, "is not from 0% to 100%")
        return round(value / 100, 12)
    if not 0 <= value <= most:
        advice = "; for a percentage, add % to it or to its heading" if 1 < value <= 100 else ""
        raise _bad("pdr", cell, f"is not from 0 to 1{advice}")
    return value


def level_dbm(cell: str) -> float | None:
    if cell.casefold() in _MISSING:
        return None
    if (value := _number(cell, "dbm")) is None:
        raise _bad("rssi_dbm", cell, "is not a number")
    if not _WEAKEST_DBM <= value <= 0:
        advice = "; if it is the end of a pdr with a decimal comma, write a point"
        is_tail = cell.isdecimal()
        raise _bad("rssi_dbm", cell, f"is not from {_WEAKEST_DBM} to 0{advice if is_tail else ''}")
    return value or None  # loggers write 0 where they have no reading


@lru_cache(maxsize=1024)
def frames(cell: str) -> int | None:
    if cell.casefold() in _MISSING:
        return None
    if not (match := _COUNT.fullmatch(plain_number(cell))):
        raise _bad("tx_count", cell, "is not a whole number of frames")
    return int(re.sub(r"\D", "", match[1]))


@lru_cache(maxsize=1024)
def channels(cell: str) -> frozenset[int]:
    """Such as `12`, `[11;12]` or `11-26`. Empty where the row holds for all."""
    if cell.casefold() in _MISSING | {"all", "[]"}:
        return frozenset()
    found: set[int] = set()
    for part in re.split(r"(?:[;| ]|,(?!0+$))+", cell.lstrip("'").strip("[] ")):
        match = _CHANNELS.fullmatch(plain_number(part))
        if not match or not (span := range(int(match[1]), int(match[2] or match[1]) + 1)):
            raise _bad("channel", cell, "is neither a channel's number nor a list like [11;12]")
        found.update(span)
    return frozenset(found)


@lru_cache(maxsize=1024)
def moment_s(cell: str) -> float:
    if re.fullmatch(r"\d{1,10}|\d{9,10}\.\d+", cell):
        return float(cell)  # a short number with a fraction may be a spreadsheet's days
    text = plain_number(cell)
    if match := _YEAR_FIRST.fullmatch(text):
        text = "{}-{:0>2}-{:0>2}T{:0>2}:{}:{}".format(*match.groups("00"))
    with suppress(ValueError):
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    raise _bad("the time", cell, "is not written like 2024-03-31 14:05:00")


@lru_cache(maxsize=16_384)
def _number(cell: str, unit: str) -> float | None:
    match = _NUMBER.fullmatch(plain_number(cell))
    if not match or (match[2] or unit).lower() != unit:
        return None
    return float(match[1].replace(",", "."))


def _bad(column: str, cell: str, cause: str) -> InputError:
    return InputError(f"{column} {reprlib.repr(cell)} {cause}" if cell else f"{column} is empty")
