"""Latitude and longitude to metres, on the plane that touches the WGS 84 ellipsoid at the site."""

import math
from collections.abc import Sequence
from typing import NamedTuple

_RADIUS_M = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3


class Place(NamedTuple):
    lon: float
    lat: float


def south_west(places: Sequence[Place]) -> Place:
    """Also of a site that lies across the 180th meridian."""
    west = min(places, key=lambda place: (place.lon - places[0].lon + 180) % 360)
    return Place(west.lon, min(place.lat for place in places))


def distance_m(one: Place, other: Place) -> float:
    return math.dist(_from_centre(one, one.lon), _from_centre(other, one.lon))


def east_north_m(place: Place, origin: Place) -> tuple[float, float]:
    out, east, up = _from_centre(place, origin.lon)
    origin_out, _, origin_up = _from_centre(origin, origin.lon)
    tilt = math.radians(origin.lat)
    return east, (up - origin_up) * math.cos(tilt) - (out - origin_out) * math.sin(tilt)


def _from_centre(place: Place, meridian: float) -> tuple[float, float, float]:
    """Earth-centred coordinates, with the first axis through the given meridian."""
    lat, lon = math.radians(place.lat), math.radians(place.lon - meridian)
    normal_m = _RADIUS_M / math.sqrt(1 - _ECCENTRICITY_SQUARED * math.sin(lat) ** 2)
    ring_m = normal_m * math.cos(lat)
    height_m = normal_m * (1 - _ECCENTRICITY_SQUARED) * math.sin(lat)
    return ring_m * math.cos(lon), ring_m * math.sin(lon), height_m
