"""A node's keys as a list of positions writes them: their headings, units and values."""

import re
import reprlib
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from controller.errors import InputError
from controller.inputs.cells import (
    DecimalMark,
    heading,
    is_missing,
    number,
    plain_name,
    plain_number,
    without_accents,
)
from controller.inputs.positions.sheet import METRES, is_number, usable
from controller.inputs.validation import validated
from controller.model.boards import BOARDS
from controller.model.fields import checked_name
from controller.model.site import Equipment

KEYS = (*(key for key in Equipment.model_fields if key != "tags"), "sink")  # see `tags`
Keys = dict[str, Any]

# Besides the key itself, with or without its unit.
_WORDS = {
    "board": "boardtype boardmodel",
    "bandwidth_bps": "bitrate datarate linkrate",
    "memory_kb": "ram mem memorysize ramsize",
    "cpu_mips": "mips processor cpuspeed",
    "battery_j": "batt batteries batterycapacity batterysize batteryenergy energy capacity "
    "batterie bateria batteria akku",
    "reserve_j": "batteryreserve energyreserve reserveenergy",
    "mains": "mainspower mainspowered onmains power powered poweredby powersource powersupply "
    "supply externalpower acpower pluggedin netz netzteil netzbetrieb secteur "
    "batterypowered onbattery",
    "sensing_range_m": "sensorrange sensingradius sensorradius coverageradius",
    "sensors": "sensor sensortype sensortypes sensorlist sensoren capteurs sensores sensori",
    "wake_j": "wakeup wakecost wakeenergy wakeupenergy wakeupcost",
    "code_transfer_j": "codetransfercost codetransferenergy",
    "idle_w": "idlepower idledraw",
    "sleep_w": "sleeppower sleepdraw",
    "check_in_s": "checkinperiod checkininterval checkinevery",
    "boot_s": "boottime",
    "link": "linktype uplink connection connectivity",
    "uart_baud": "baud baudrate uartbaudrate serialbaud",
    "sink": "gateway basestation role",
}
# By the end of a key: each unit, and how many of the key's own it makes.
_UNITS: dict[str, dict[str, float]] = {
    "j": {"J": 1, "mJ": 1e-3, "kJ": 1e3, "MJ": 1e6, "Ws": 1, "mWh": 3.6, "Wh": 3600, "kWh": 3.6e6},
    "w": {"W": 1, "mW": 1e-3, "uW": 1e-6},
    "kb": {"kB": 1, "B": 1e-3, "MB": 1e3, "GB": 1e6, "KiB": 1.024, "MiB": 2**20 / 1e3}
    | {"GiB": 2**30 / 1e3},
    "bps": {"bps": 1, "kbps": 1e3, "Mbps": 1e6, "B/s": 8, "kB/s": 8e3, "MB/s": 8e6}
    | {"Bps": 8, "kBps": 8e3, "MBps": 8e6}
    | {"b/s": 1, "kb/s": 1e3, "Mb/s": 1e6, "bit/s": 1, "kbit/s": 1e3, "Mbit/s": 1e6},
    "mips": {"MIPS": 1, "DMIPS": 1},
    "m": METRES,
    "s": {"s": 1, "ms": 1e-3, "min": 60, "h": 3600, "d": 86_400},
    "baud": {"baud": 1, "Bd": 1, "bps": 1},
}
_SPELLED = {"joule": "J", "watt": "W", "byte": "B", "metre": "m", "meter": "m", "feet": "ft"}
_SPELLED |= {"sec": "s", "second": "s", "min": "min", "minute": "min", "hour": "h", "day": "d"}
_CHARGE = re.compile(r"(m?)Ah\W*(?:at|x)? ?(\d+(?:[.,]\d+)?) ?V", re.IGNORECASE)
_SENSOR_KINDS = re.compile(
    r"(?:has )?(temp(?:erature)?|humidity|pressure|light|cam(?:era)?|co2|motion|pir|sound|"
    r"microphone|accelerometer|moisture|soil moisture)(?: sensor)?\??"
)
_VOLTS_FIRST = re.compile(r"^(\d+(?:[.,]\d+)? ?V)[\s,/]*(\d.*Ah)$", re.IGNORECASE)
_VAGUE = {"power", "supply", "powersupply", "gateway", "basestation"}
_OTHER_UNITS = {"mah", "ah", "v", "mv", "ma", "mhz", "ghz", "dbm", "%", "percent", "pct"}


def _words(value: object, words: str) -> Keys:
    return dict.fromkeys(words.split(), value)


_FLAGS = _words(
    True, "yes y true t 1 1.0 1,0 x on ✓ ✔ ☑ ✅ ja j wahr oui vrai si sim verdadero vero waar tak"
) | _words(
    False, "no n false f 0 0.0 0,0 off ☐ ✗ ✘ ❌ nein falsch non faux nao falso nee onwaar nie"
)
_SUPPLIES = _words(True, "mains ac grid usb poe wired plugged netz secteur") | _words(
    False, "battery batteries batt batterie bateria akku"
)
_CHOICES = {
    "board": (
        {spelling: name for name in BOARDS for spelling in (name, name.replace("-", ""))}
        | _words("beaglebone-black", "bbb"),
        " or ".join(BOARDS),
    ),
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
_BETWEEN_SENSORS = re.compile(r"[,;|/+&\n]|\sand\s")


class KeyHeading(NamedTuple):
    key: str | None
    unit: str  # as written
    is_vague: bool = False  # numbers under it are no flags


def units_of(key: str) -> dict[str, float]:
    """The units that a key takes, its own first. Empty for a key that is no number."""
    return _UNITS.get(key.rpartition("_")[2], {})


def volts_last(cell: str) -> str:
    """Reorders a battery's label such as `3.7 V 2600 mAh`, so that it starts with the charge."""
    match = _VOLTS_FIRST.match(plain_number(cell))
    return f"{match[2]} {match[1]}" if match else cell


def sensor_kind(text: str) -> str:
    """The sensor that a heading such as `Has camera?` names, or else an empty string."""
    match = _SENSOR_KINDS.fullmatch(text.casefold().replace("_", " ").strip())
    return match[1] if match else ""


def unit_at_end(key: str, text: str) -> str:
    """The unit that ends a heading which does not name the key, such as `Cell Wh`."""
    word = re.split(r"[\s_]", text.strip())[-1]
    return word if factor(key, word) or word.lower() in _OTHER_UNITS else ""


def factor(key: str, unit: str) -> float | None:
    """The factor from a unit as it was written to the key's own unit."""
    units = units_of(key)
    unit = unicodedata.normalize("NFKC", unit).replace("\u03bc", "u").replace("K", "k").strip()
    if "J" in units and (charge := _CHARGE.fullmatch(unit)):
        return float(charge[2].replace(",", ".")) * (3.6 if charge[1] else 3600)
    unit = _SPELLED.get(unit.lower().removesuffix("s"), unit)
    if unit in units:
        return units[unit]
    # Case is ignored unless it is the only difference between two units, as with mJ and MJ.
    alike = {size for name, size in units.items() if name.lower() == unit.lower()}
    return alike.pop() if len(alike) == 1 else None


_NAMES = {
    name.replace("_", ""): key
    for key in KEYS
    for name in (
        key,
        key.rpartition("_")[0] if units_of(key) else key,
        *_WORDS.get(key, "").split(),
    )
}


def key_heading(text: str) -> KeyHeading:
    """Reads a heading such as `Battery (Wh)`, `ram_mb`, `Sensor 2` or `kit.sensors`."""
    name, note = heading(text)
    words = re.findall(r"\w+(?:/s\b)?|%", re.sub("_|(?<=[a-z]{2})(?=[A-Z][a-z]{2})", " ", name))
    if len(words) > 1 and words[0].lower() in ("is", "has", "node"):
        words.pop(0)
    for cut in len(words), len(words) - 1:
        word, unit = "".join(words[:cut]).lower(), "".join(words[cut:])
        key = _NAMES.get(word) or _NAMES.get(word.removesuffix("in"))
        if key and not unit:
            own = key.rpartition("_")[2] if units_of(key) else ""
            has_own = word in (key.replace("_", ""), own) or own == "baud"
            return KeyHeading(key, note or (own if has_own else ""), word in _VAGUE)
        if key and (factor(key, unit) or unit.lower() in _OTHER_UNITS):
            unit = f"{unit} {note}".strip() if "ah" in unit.lower() else unit
            return KeyHeading(key, unit, word in _VAGUE)
    if re.fullmatch(r"sensor\d\d?", "".join(words).lower()):
        return KeyHeading("sensors", "")
    if "." in name.strip(". "):
        return key_heading(text[:100].partition(".")[2])
    return KeyHeading(None, note)


def is_blank(cell: str) -> bool:
    """Whether the node keeps the default. `none` is an answer, and `#N/A` a formula's error."""
    word = cell.casefold()
    return word == "default" or (is_missing(cell) and word not in ("none", "#n/a"))


def tick(cell: str) -> bool | None:
    return _FLAGS.get(_folded(cell))


def are_ticks(cells: Iterable[str]) -> bool:
    ticks = {tick(cell) for cell in cells if not is_blank(cell)}
    return True in ticks and None not in ticks


def read_value(key: str, cell: str, unit: str, mark: DecimalMark) -> Keys:
    """The keys that one cell sets. `unit` is that of the column's heading."""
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


def _quantity(key: str, cell: str, column_unit: str, mark: DecimalMark) -> float:
    quantity = volts_last(cell)
    units = list(units_of(key))
    # `32.400` is a likely battery with either decimal mark.
    if (value := mark.read(quantity, assume_point=False)) is None:
        raise InputError(f"{_shown(cell)} is not a number; write one, or leave the cell empty")
    unit = number(quantity).unit or column_unit or units[0]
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


@lru_cache(maxsize=1024)
def _folded(cell: str) -> str:
    return "".join(without_accents(cell[:50]).casefold().removeprefix("'").split())


def _shown(cell: str) -> str:
    return reprlib.repr(str(cell))
