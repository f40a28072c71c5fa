"""What people call a node's keys in a heading, and the units that they give them in."""

import re
import unicodedata
from typing import NamedTuple

from controller.inputs.positions.numbers import METRES
from controller.model.site import Equipment

KEYS = (*Equipment.model_fields, "sink")

# Besides the key itself, with or without its unit.
_WORDS = {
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
    "baud": {"baud": 1, "Bd": 1, "bps": 1},
}
_SPELLED = {"joule": "J", "watt": "W", "byte": "B", "metre": "m", "meter": "m", "feet": "ft"}
_CHARGE = re.compile(r"(m?)Ah\W*(?:at|x)? ?(\d+(?:[.,]\d+)?) ?V", re.IGNORECASE)
_SENSOR_KINDS = re.compile(
    r"(?:has )?(temp(?:erature)?|humidity|pressure|light|cam(?:era)?|co2|motion|pir|sound|"
    r"microphone|accelerometer|moisture|soil moisture)(?: sensor)?\??"
)
_VOLTS_FIRST = re.compile(r"^(\d+(?:[.,]\d+)? ?V)[\s,/]*(\d.*Ah)$", re.IGNORECASE)
_VAGUE = {"power", "supply", "powersupply", "gateway", "basestation"}
_OTHER_UNITS = {"mah", "ah", "v", "mv", "ma", "mhz", "ghz", "dbm", "%", "percent", "pct"}


class KeyHeading(NamedTuple):
    key: str | None
    unit: str  # as written
    is_vague: bool = False  # numbers under it are no flags


def units_of(key: str) -> dict[str, float]:
    """The key's own comes first. Empty for a key that is no number."""
    return _UNITS.get(key.rpartition("_")[2], {})


def volts_last(cell: str) -> str:
    """A cell's label may read `3.7 V 2600 mAh`."""
    return _VOLTS_FIRST.sub(r"\2 \1", cell) if _VOLTS_FIRST.match(cell[:100]) else cell


def sensor_kind(heading: str) -> str:
    """The name of the sensor, if a column so headed may well tick those that have one."""
    match = _SENSOR_KINDS.fullmatch(heading.casefold().replace("_", " ").strip())
    return match[1] if match else ""


def unit_at_end(key: str, heading: str) -> str:
    """Of a heading that does not name the key, such as `Cell Wh`."""
    word = re.split(r"[\s_]", heading.strip())[-1]
    return word if factor(key, word) or word.lower() in _OTHER_UNITS else ""


def factor(key: str, unit: str) -> float | None:
    """From a unit as it was written to the key's own."""
    units = units_of(key)
    unit = unicodedata.normalize("NFKC", unit).replace("\u03bc", "u").replace("K", "k").strip()
    if "J" in units and (charge := _CHARGE.fullmatch(unit)):
        return float(charge[2].replace(",", ".")) * (3.6 if charge[1] else 3600)
    unit = _SPELLED.get(unit.lower().removesuffix("s"), unit)
    if unit in units:
        return units[unit]
    # Case is forgiven unless it is all that parts two units, as with mJ and MJ.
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
    """Such as `Battery (Wh)`, `ram_mb`, `Has mains?`, `Sensor 2` or `equipment.sensors`."""
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text[:100]))
    name, *bracketed = re.split(r"[(\[]", plain, maxsplit=1)
    note = "".join(bracketed).strip(" )]*:?")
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
        return key_heading(plain.partition(".")[2])
    return KeyHeading(None, note)
