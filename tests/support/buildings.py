"""Links as buildings make them, with walls, shadowing and radios that are hard of hearing."""

import itertools
import math
from random import Random

from controller.model.site import Measurement
from tests.support.sites import site

# `c` reaches the sink through `a`, or a little worse through `b`; `d` only through `c`.
DIAMOND = [("s", "a", 1), ("s", "b", 0.85), ("a", "c", 1), ("b", "c", 0.8), ("c", "d", 1)]


def table(*links):
    """Each is (a, b, ratio both ways) or (a, b, from a, from b)."""
    found = {}
    for a, b, *ratios in links:
        found |= {(a, b): Measurement(ratios[0]), (b, a): Measurement(ratios[-1])}
    return {pair: measured for pair, measured in found.items() if measured.pdr}


def close_together(names, **keys):
    """By their positions all would reach the sink, the first, at once. Each covers only its own."""
    places = {name: (2 * number, 0) for number, name in enumerate(names)}
    return site(places, **{"link": "radio", "sensing_range_m": 0.5} | keys)


def place_of(described, name):
    return next((node.x, node.y) for node in described.nodes if node.id == name)


def corridor(count, seed):
    """A site along 60 m of rooms, and its links. The last node is in a vault."""
    random = Random(seed)
    places = {f"n{n}": (round(60 * n / count, 1), random.uniform(0, 6)) for n in range(count)}
    deafness_db = {name: random.choice([0, 0, 0, 7]) for name in places}
    links = {}
    for a, b in itertools.combinations(list(places)[:-1], 2):
        walls = abs(places[a][0] // 8 - places[b][0] // 8)
        path_db = 30 * math.log10(math.dist(places[a], places[b])) + 5 * walls
        rssi_dbm = -45 - path_db + random.gauss(0, 4)
        for sender, receiver in (a, b), (b, a):
            pdr = round(1 / (1 + math.exp((-89 - rssi_dbm + deafness_db[receiver]) / 1.5)), 2)
            if pdr:
                links[sender, receiver] = Measurement(pdr, round(rssi_dbm))
    return site(places, link="radio"), links
