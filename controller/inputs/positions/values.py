"""One cell as the value of a node's key."""

import re
import reprlib
import unicodedata
from collections.abc import Iterable
from typing import Any

from controller.errors import InputError
from controller.inputs.cells import plain_name, plain_number
from controller.inputs.positions.keys import factor, units_of, volts_last
from controller.inputs.positions.numbers import Exact, amount, is_number
from controller.inputs.positions.sheet import usable
from controller.inputs.validation import validated
from controller.model.fields import checked_name
from controller.model.site import Equipment

Keys = dict[str, Any]


def _words(value: object, words: str) -> Keys:
    return dict.fromkeys(words.split(), value)


_BLANKS = {"", "-", "--", "\u2013", "\u2014", "n/a", "na", "n.a.", "null", "nan", "default"}
_FLAGS = _words(
    True, "yes y true t 1 1.0 1,0 x on ✓ ✔ ☑ ✅ ja j wahr oui vrai si sim verdadero vero waar tak"
) | _words(
    False, "no n false f 0 0.0 0,0 off ☐ ✗ ✘ ❌ nein falsch non faux nao falso nee onwaar nie"
)
_SUPPLIES = _words(True, "mains ac grid usb poe wired plugged netz secteur") | _words(
    False, "battery batteries batt batterie bateria akku"
)
_CHOICES = {
    "mains": (_FLAGS | _SUPPLIES, "yes or no"),
    "sink": (
        _FLAGS | _words(True, "sink gateway") | _words(False, "node sensor relay router"),
        "yes or no",
    ),
    "link": (
        _words("mqtt", "mqtt")
        | _words("radio", "radio mesh xbee 802.15.4 ieee802.15.4")
        | _words("ip", "ip ethernet lan wifi wi-fi wlan lte cellular"),
        "mqtt, radio or ip",
    ),
}
_QUANTITY = re.compile(r"(.*?\d(?:[eE][+-]?\d+)?[.,]?) ?([^\W\d_].*|%)?")
_BETWEEN_SENSORS = re.compile(r"[,;|/+&\n]|\sand\s")


def is_blank(cell: str) -> bool:
    """The node keeps the default."""
    return cell.casefold() in _BLANKS


def tick(cell: str) -> bool | None:
    return _FLAGS.get(_folded(cell))


def are_ticks(cells: Iterable[str]) -> bool:
    ticks = {tick(cell) for cell in cells if not is_blank(cell)}
    return True in ticks and None not in ticks


def read_value(key: str, cell: str, unit: str, mark: str | None) -> Keys:
    """`unit` is the heading's, and `mark` the decimal mark."""
    word = _folded(usable(cell))
    if key == "sensors":
        return {key: [] if word in ("none", "no") else _sensors(cell)}
    if key in _CHOICES:
        choices, advice = _CHOICES[key]
        if word not in choices:
            raise InputError(f"cannot use {_shown(cell)}; write {advice}")
        return {key: choices[word]}
    if key == "battery_j" and _SUPPLIES.get(word):
        return {"mains": True}
    value = _quantity(key, cell, unit, mark)
    validated(Equipment, {key: value}, f"cannot use {_shown(cell)}")
    return {key: value}


def split_unit(cell: str) -> tuple[str, str]:
    if not (match := _QUANTITY.fullmatch(volts_last(plain_number(cell)))):
        return "", ""
    return Exact(match[1]) if isinstance(cell, Exact) else match[1], match[2] or ""


def _quantity(key: str, cell: str, column_unit: str, mark: str | None) -> float:
    number, unit = split_unit(cell)
    units = list(units_of(key))
    if (value := amount(number, mark)) is None:
        raise InputError(f"{_shown(cell)} is not a number; write one, or leave the cell empty")
    unit = unit or column_unit or units[0]
    if (size := factor(key, unit)) is None:
        advice = f"use one of {', '.join(units)}"
        if "J" in units and unit.lower() in ("mah", "ah"):
            advice = f"add the voltage to the unit, as in '{unit} at 3.7 V'"
        raise InputError(f"cannot turn {_shown(cell)} from {_shown(unit)} to {units[0]}; {advice}")
    value = float(f"{value * size:.12g}")
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _sensors(cell: str) -> list[str]:
    names = []
    for part in _BETWEEN_SENSORS.split(plain_name(cell).strip("[]")):
        if not (name := part.strip().strip("'\"")):
            continue
        if is_number(name) or name.casefold() in ("x", "yes", "true", "false") or name[0] in "{?":
            raise InputError(f"{_shown(cell)} names no sensor; write names, as in 'temp, camera'")
        try:
            names.append(checked_name(name))
        except ValueError as error:
            raise InputError(f"the sensor {_shown(name)} {error}; rename it") from None
    return names


def _folded(cell: str) -> str:
    plain = unicodedata.normalize("NFKD", cell[:50]).casefold().removeprefix("'")
    return re.sub(r"[\u0300-\u036f\ufe0f\s]", "", plain)


def _shown(cell: str) -> str:
    return reprlib.repr(str(cell))
