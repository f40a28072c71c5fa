"""The routing trees and the conflicts between their links.

A link is named by its sender, since each node has one parent. Distances are taken a row at a
time, so memory grows with the site and not with its square.
"""

from dataclasses import dataclass

import numpy as np

from controller.model.arrays import Floats, Indices, Mask
from controller.model.site import Radio

UNREACHABLE = -1


@dataclass(frozen=True)
class Forest:
    """A sink, and a node that reaches none, is its own parent."""

    parent: Indices
    hops: Indices
    uplink_m: Floats


def distances_m(positions: Floats, origin: Floats) -> Floats:
    distances: Floats = np.sqrt(np.square(positions - origin).sum(axis=1))
    return distances


def min_hop_forest(
    positions: Floats, sinks: Mask, usable: Mask, range_m: float, on_radio: Mask | None = None
) -> Forest:
    """Fewest hops to any sink; among equal parents the nearest, then the first in the site.

    Nodes on the radio mesh and nodes off it do not relay for each other.
    """
    parent = np.arange(len(positions))
    hops = np.where(sinks & usable, 0, UNREACHABLE)
    uplink_m = np.zeros(len(positions))
    level = 0
    while (frontier := np.flatnonzero(hops == level)).size:
        waiting = np.flatnonzero(usable & (hops == UNREACHABLE))
        places, nearest_m = positions[waiting], np.full(len(waiting), range_m)
        for relay in frontier:
            distance = distances_m(places, positions[relay])
            closer = distance < nearest_m
            if on_radio is not None and level > 0:
                closer &= on_radio[waiting] == on_radio[relay]
            nearest_m[closer] = distance[closer]
            parent[waiting[closer]] = relay
        level += 1
        joined = nearest_m < range_m
        hops[waiting[joined]] = level
        uplink_m[waiting[joined]] = nearest_m[joined]
    return Forest(parent, hops, uplink_m)


def conflicts(positions: Floats, forest: Forest, radio: Radio) -> dict[int, Indices]:
    """For each link, the links that cannot send while it does, itself among them."""
    senders = np.flatnonzero(forest.hops > 0)
    receivers = forest.parent[senders]
    jams_m = np.full(len(senders), radio.interference_range_m)
    if radio.power_control:
        jams_m = forest.uplink_m[senders] * radio.interference_range_m / radio.link_range_m
    sending_at, receiving_at = positions[senders], positions[receivers]

    found = {}
    for link, (sender, receiver) in enumerate(zip(senders, receivers, strict=True)):
        share_a_node = (senders == receiver) | (receivers == receiver) | (receivers == sender)
        jammed_by_it = distances_m(receiving_at, positions[sender]) < jams_m[link]
        jamming_it = distances_m(sending_at, positions[receiver]) < jams_m
        found[int(sender)] = senders[share_a_node | jammed_by_it | jamming_it]
    return found
