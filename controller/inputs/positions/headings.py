"""What people call the columns of a list of positions."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from controller.inputs.positions.numbers import METRES

# In order of preference.
ID_WORDS = (
    *("id", "nodeid", "moteid", "sensorid", "deviceid", "node", "mote", "name", "nodename"),
    *("hostname", "host", "networkaddress", "label", "sensor", "device", "station", "nom"),
    *("nombre", "uid", "address", "mac", "macaddress", "eui64", "eui", "serial", "number", "no"),
)
_ROLES = dict.fromkeys(ID_WORDS, "id") | {
    word: role
    for role, words in {
        "x": ("x", "east", "easting"),
        "y": ("y", "north", "northing"),
        "z": ("z", "height", "alt", "altitude", "elevation", "elev", "ele"),
        "lat": ("lat", "latitude", "latitud"),
        "lon": ("lon", "lng", "long", "longitude", "longitud"),
    }.items()
    for word in words
}
_FILLER = "(?:position|pos|coordinates?|coords?|location|loc|gps|utm|wgs84|decimal|node)*"
_UNITS = {unit: unit for unit in METRES} | {
    **dict.fromkeys(("metre", "metres", "meter", "meters"), "m"),
    **dict.fromkeys(("feet", "foot"), "ft"),
    **dict.fromkeys(("inch", "inches"), "in"),
    **dict.fromkeys(("deg", "degree", "degrees", "dd"), "deg"),
}


class Heading(NamedTuple):
    role: str | None
    word: str
    unit: str | None  # as written, if it is none that we know


@lru_cache(maxsize=1024)
def heading(text: str) -> Heading:
    """Such as `Node ID`, `pos_x`, `Y (cm)` or `position.z`."""
    plain = unicodedata.normalize("NFKD", text[:100].replace("°", " deg")).casefold()
    name, *bracketed = re.split(r"[(\[]", plain, maxsplit=1)
    words = re.findall("[a-z0-9]+", re.sub("[\u0300-\u036f]", "", name))
    notes = re.findall(r"\w+", "".join(bracketed))
    unit = next((_UNITS[note] for note in reversed(notes) if note in _UNITS), " ".join(notes))
    if len(words) > 1 and words[-1] in _UNITS:
        unit = _UNITS[words.pop()]
        if len(words) > 1 and words[-1] == "in":
            words.pop()
    word = "".join(words)
    if word not in _ROLES:
        word = re.sub(f"^{_FILLER}|{_FILLER}$", "", word)
    if word not in _ROLES and "." in name.strip(". "):
        return heading(plain.partition(".")[2])
    return Heading(_ROLES.get(word), word, unit or None)


def is_coordinate(text: str) -> bool:
    return heading(text).role not in (None, "id")


def names_a_position(cells: Iterable[str]) -> bool:
    roles = {heading(cell).role for cell in cells}
    return roles >= {"x", "y"} or roles >= {"lat", "lon"}
