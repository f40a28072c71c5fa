"""The capacity of a radio link: what tenants may use, and what the mesh reserves."""

import numpy as np

from controller.model.arrays import Floats
from node_agent.radio import timing

DATA_BYTES = 76  # of a full frame, after the mesh's header, counter and tag
HEARTBEAT_BYTES = 60
HEARTBEAT_SHARE = 0.1  # of the busiest link's time; the period is chosen to keep to it
# Of the ceiling. Heartbeats, beacons, ACKs, partly filled frames and collisions take the rest.
USABLE_SHARE = 0.7
# What running leases may take of a link's budget after a change of routes. On a full site, one
# node that moves a hop further out would otherwise cost some other lease its host.
STRETCH = 1.15
LONG_FADE = 6  # times the mean; one in 400 lasts longer
_RESERVE_PER_S, _MOST_RESERVE = 0.4, 0.4  # for each second that a frame expects to wait for a fade
# Of the air's time, frames may fill about one part in this many before collisions take over.
_AIR_FACTOR = 2.0
_FEW_HIDDEN, _MANY_HIDDEN, _CROWD_LOSS = 2, 12, 0.7  # fitted to the emulator


def ceiling_bps(module: str, baud: int) -> float:
    """Return the data rate of one perfect hop that carries nothing but full frames."""
    return 8 * DATA_BYTES / timing.frame_s(module, baud)


def usable_bps(module: str, baud: int) -> float:
    return USABLE_SHARE * ceiling_bps(module, baud)


def fade_factor(quality: Floats, fade_s: Floats) -> Floats:
    """Return how much more a link is charged, for its tries in a fade and the backlog after it."""
    return 1 + np.minimum((1 - quality) * fade_s * _RESERVE_PER_S, _MOST_RESERVE)


def air_share(module: str, baud: int) -> float:
    """Return the airtime that a link takes from a nearby one, for each second of its own.

    For the rest of a frame's time it is on the UART or backing off, and interferes with nobody.
    """
    return min(_AIR_FACTOR * timing.air_s(module) / timing.frame_s(module, baud), 1)


def colliding_share(module: str, baud: int) -> float:
    """Return the most that a listener loses of single frames when all its airtime is in use."""
    return 0.6 * air_share(module, baud)


def clear_share(module: str, baud: int, hidden: int) -> float:
    """Return the most that a link counts for, with so many hidden senders around its receiver.

    A few take turns by their backoff. Many collide as in ALOHA, which a quiet survey does not show.
    """
    crowding = min(max(hidden - _FEW_HIDDEN, 0) / (_MANY_HIDDEN - _FEW_HIDDEN), 1)
    return 1 - _CROWD_LOSS * crowding * air_share(module, baud)


def heartbeat_bits(module: str, baud: int) -> float:
    """Return the number of granted bits that take as long as one heartbeat."""
    return timing.frame_s(module, baud, HEARTBEAT_BYTES) * usable_bps(module, baud)
