"""The routing trees. A link is named by its sender, since each node has one parent.

A link's *quality* is the product of its two delivery ratios, since a frame must arrive and its
ACK come back. The inverse is its ETX: the transmissions that a frame is expected to take. A link
costs its ETX, plus the square of its expected repeats, so that a route takes two good links rather
than one doubtful one. On the paper's perfect links the cheapest route has the fewest hops.
"""

import heapq
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.model.arrays import Floats, Indices, Mask
from controller.model.links import Links
from node_agent.radio.frames import MAX_HOPS

UNREACHABLE = -1
# To take a link, and to keep it. The gap keeps one near the limit from coming and going.
LEAST_QUALITY, LEAST_KEPT_QUALITY = 0.1, 0.05
LAST_RESORT = 1e6  # a margin that no gain outweighs


@dataclass(frozen=True)
class Forest:
    """A sink, and a node that reaches none, is its own parent."""

    parent: Indices
    hops: Indices
    uplink_m: Floats
    quality: Floats


class Inertia(NamedTuple):
    """What holds a tree that is in use still. Each has an entry for every node."""

    parent: Indices  # UNREACHABLE where there is none yet
    margin: Floats  # by which another parent must be cheaper
    is_closed: Mask  # it keeps its children, but takes more only as a last resort


def link_cost(quality: Floats) -> Floats:
    etx = 1 / quality
    return etx + (etx - 1) ** 2


def best_forest(
    links: Links,
    sinks: Mask,
    usable: Mask,
    on_radio: Mask | None = None,
    inertia: Inertia | None = None,
) -> Forest:
    """Among equal parents the nearest, then the first in the site.

    Nodes on the radio mesh and nodes off it do not relay for each other.
    """
    size = links.size
    on_radio = np.zeros(size, dtype=bool) if on_radio is None else on_radio
    forest = Forest(np.arange(size), np.full(size, UNREACHABLE), np.zeros(size), np.ones(size))
    # `offer` includes the margins, which count for a node's own choice and not for its children's.
    cost, offer = np.zeros(size), np.full(size, np.inf)
    waiting = usable & ~sinks
    held = np.zeros(size)
    if inertia:  # a node that must move anyway is in no way held
        held = inertia.margin * (usable[inertia.parent] & (inertia.parent != UNREACHABLE))
    heap = [(0.0, sink) for sink in np.flatnonzero(sinks & usable).tolist()]
    while heap:
        _, relay = heapq.heappop(heap)
        if forest.hops[relay] != UNREACHABLE:
            continue
        hops = forest.hops[relay] = forest.hops[forest.parent[relay]] + 1
        waiting[relay] = False
        if hops >= MAX_HOPS and on_radio[relay] and links.is_measured[relay]:
            continue
        around = links.around(relay)
        quality = around.forward * around.backward
        is_near = waiting & (quality >= LEAST_KEPT_QUALITY)
        near = np.flatnonzero(is_near if sinks[relay] else is_near & (on_radio == on_radio[relay]))
        if not near.size:
            continue
        quality, distance_m = quality[near], around.distance_m[near]
        total = cost[relay] + link_cost(quality)
        margin = np.where(quality < LEAST_QUALITY, np.inf, LAST_RESORT * ~around.is_sure[near])
        if inertia:
            margin += held[near] + 2 * LAST_RESORT * inertia.is_closed[relay]
            margin[inertia.parent[near] == relay] = 0
        bid = total + margin
        wins = (bid < offer[near]) | ((bid == offer[near]) & (distance_m < forest.uplink_m[near]))
        won = near[wins]
        offer[won], cost[won], forest.parent[won] = bid[wins], total[wins], relay
        forest.uplink_m[won], forest.quality[won] = distance_m[wins], quality[wins]
        for entry in zip(bid[wins].tolist(), won.tolist(), strict=True):
            heapq.heappush(heap, entry)
    return forest
