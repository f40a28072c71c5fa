"""What is free over a span of time.

Loads rise only where a stay starts, so those instants and the span's own start are all that has
to be looked at. Only the stays on the host, and on hosts that share its air, are read: the cost
does not grow with what is booked elsewhere.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from controller.model.arrays import Floats
from controller.model.lease import Stay
from controller.model.network import Network

Stays = Sequence[Sequence[Stay]]  # by host


class Room(NamedTuple):
    """The least that is free for one host at any instant of a span."""

    memory_kb: float
    cpu_mips: float
    airtime: Floats  # for each link of its route


def during(stays: Iterable[Stay], from_s: float, to_s: float) -> list[Stay]:
    return [stay for stay in stays if stay.from_s < to_s and stay.to_s > from_s]


def at_starts(stays: Sequence[Stay], from_s: float) -> list[list[Stay]]:
    """Those that run together, at each instant at which one of them starts."""
    instants = {max(stay.from_s, from_s) for stay in stays}
    return [[stay for stay in stays if stay.from_s <= at_s < stay.to_s] for at_s in instants]


def room(network: Network, stays: Stays, host: int, from_s: float, to_s: float) -> Room:
    memory_kb = cpu_mips = 0.0
    for together in at_starts(during(stays[host], from_s, to_s), from_s):
        memory_kb = max(memory_kb, sum([stay.memory_kb for stay in together]))
        cpu_mips = max(cpu_mips, sum([stay.cpu_mips for stay in together]))
    return Room(
        network.memory_kb.item(host) - memory_kb,
        network.cpu_mips.item(host) - cpu_mips,
        _free_airtime(network, stays, host, from_s, to_s),
    )


def covered_s(spans: Iterable[tuple[float, float]], from_s: float, to_s: float) -> float:
    """How much of the time between these two lies in any of the spans."""
    total_s, at_s = 0.0, from_s
    for start_s, end_s in sorted(spans):
        if (until_s := min(end_s, to_s)) > (since_s := max(start_s, at_s)):
            total_s, at_s = total_s + until_s - since_s, until_s
    return total_s


def _free_airtime(network: Network, stays: Stays, host: int, from_s: float, to_s: float) -> Floats:
    rivals, airtime_per_bps = network.overlaps.of(host)
    found = [
        (stay.from_s, stay.to_s, stay.rate_bps, row)
        for row, rival in enumerate(rivals)
        for stay in stays[rival]
        if stay.from_s < to_s and stay.to_s > from_s
    ]
    if not found:
        return np.ones(airtime_per_bps.shape[1])
    starts_s, ends_s, rates_bps, rows = np.array(found).T
    instants = np.array([*{each[0] for each in found if each[0] > from_s}, from_s])[:, None]
    sending_bps = ((starts_s <= instants) & (instants < ends_s)) * rates_bps
    free: Floats = 1 - (sending_bps @ airtime_per_bps[rows.astype(np.intp)]).max(axis=0)
    return free
