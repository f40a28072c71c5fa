"""The 2.4 GHz band that emulated modules share: who hears whom, how well, and what collides.

Each direction between two stations has a delivery ratio, from a table or from their distance.
A frame is lost at a receiver if, at any moment of it, that receiver sends or another sender reaches
it, however weakly. There is no capture effect, so real radios lose fewer frames this way.
"""

import math
import random
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol

from firmware_stubs.header import EVERYONE, Frame
from firmware_stubs.pcap import Capture
from node_agent.clock import Clock

Position = tuple[float, float, float]

BYTE_S = 8 / 250_000
TURNAROUND_S = 192e-6  # from listening to sending
_OVERHEAD_BYTES = 8  # preamble, delimiter, length and FCS
_LOUD_DBM = -40  # above every threshold of carrier sense


class Reach(NamedTuple):
    """How one station's frames arrive at another. With a ratio of 0 they only disturb."""

    pdr: float
    rssi_dbm: float | None = None


class Radiator(Protocol):
    name: str
    position: Position
    channel: int

    def switch(self, is_on: bool) -> None: ...

    def accepts(self, frame: Frame) -> bool: ...

    def take(self, frame: Frame, sender: "Radiator") -> "Burst | None":
        """Returns its ACK, if it sends one."""


@dataclass(eq=False, slots=True)
class Burst:
    sender: str
    channel: int
    start_s: float  # when its sender stopped listening
    end_s: float
    rivals: list[str] = field(default_factory=list)  # whoever else sent meanwhile


class Air:
    def __init__(
        self,
        clock: Clock,
        range_m: float,
        interference_m: float | None = None,
        loss: float = 0.0,
        seed: int = 0,
        pcap: Path | None = None,
        links: Mapping[tuple[str, str], tuple[float, float | None]] | None = None,
    ) -> None:
        """`links` takes the place of the ranges: a `Reach` by the names of sender and receiver."""
        self.clock = clock
        self.range_m = range_m
        self.interference_m = max(interference_m or 0, range_m)
        self.loss = loss
        self.random = random.Random(seed)
        self.stations: dict[str, Radiator] = {}
        self.frames = 0  # with repeats, without ACKs
        self.acks = 0
        self.collisions = 0  # unicast frames and ACKs that were lost to another sender
        self.airtime_s = 0.0  # of both, summed over all senders
        self._links = links
        self._reach: dict[str, dict[str, Reach]] = {}  # by sender and receiver
        self._bursts: list[Burst] = []
        self._capture = Capture(pcap) if pcap else None

    def join(self, station: Radiator) -> None:
        """It takes the place of an earlier station of its name."""
        if earlier := self.stations.get(station.name):
            earlier.switch(False)
        self.stations[station.name], self._reach[station.name] = station, {}
        for other in self.stations:
            if other != station.name:
                self.mend(station.name, other)

    def set_link(self, sender: str, receiver: str, pdr: float) -> None:
        """In this direction only. At 0 the receiver notices nothing of the sender."""
        reach = self._reach[sender]
        old = reach.pop(self.stations[receiver].name, Reach(0))
        if pdr:
            reach[receiver] = old._replace(pdr=pdr)

    def cut(self, a: str, b: str) -> None:
        self.set_link(a, b, 0)
        self.set_link(b, a, 0)

    def mend(self, a: str, b: str) -> None:
        """Both directions become what the table or the distance makes them."""
        for sender, receiver in (a, b), (b, a):
            self._reach[sender].pop(receiver, None)
            if reach := self._natural(sender, receiver):
                self._reach[sender][receiver] = reach

    def close(self) -> None:
        for station in self.stations.values():
            station.switch(False)
        if self._capture is not None:
            self._capture.close()
            self._capture = None

    def is_busy(self, station: Radiator, threshold_dbm: float, detects_frames: bool) -> bool:
        """Carrier sense. A signal of unknown strength is sensed as often as it is received."""
        now = self.clock.time()
        for burst in self._bursts:
            if burst.end_s <= now or burst.channel != station.channel:
                continue
            if burst.sender == station.name:
                return True
            reach = self._reach[burst.sender].get(station.name)
            if reach is None or now < burst.start_s + TURNAROUND_S:
                continue
            if reach.rssi_dbm is not None and reach.rssi_dbm >= threshold_dbm:
                return True
            if (detects_frames or reach.rssi_dbm is None) and self.random.random() < reach.pdr:
                return True
        return False

    def radiate(self, sender: Radiator, raw: bytes) -> Burst:
        now, duration_s = self.clock.time(), (len(raw) + _OVERHEAD_BYTES) * BYTE_S
        burst = Burst(sender.name, sender.channel, now, now + TURNAROUND_S + duration_s)
        self._bursts = [other for other in self._bursts if other.end_s > now]
        for other in self._bursts:
            if other.channel == burst.channel:
                other.rivals.append(burst.sender)
                burst.rivals.append(other.sender)
        self._bursts.append(burst)
        self.airtime_s += duration_s
        if self._capture is not None:
            self._capture.add(now + TURNAROUND_S, raw)
        return burst

    def deliver(self, sender: Radiator, burst: Burst, frame: Frame) -> list[Burst]:
        """At the end of a frame. Returns the ACKs that it draws."""
        collisions = self.collisions
        nearby = map(self.stations.__getitem__, self._reach[sender.name])
        takers = [each for each in nearby if each.accepts(frame) and self.carries(burst, each)]
        if frame.destination == EVERYONE:
            self.collisions = collisions
        return [ack for station in takers if (ack := station.take(frame, sender))]

    def carries(self, burst: Burst, receiver: Radiator) -> bool:
        name, reach = receiver.name, self.reach(burst.sender, receiver.name)
        if burst.channel != receiver.channel or self.random.random() >= reach.pdr * (1 - self.loss):
            return False
        for rival in burst.rivals:
            if rival == name or name in self._reach[rival]:
                self.collisions += 1
                return False
        return True

    def reach(self, sender: str, receiver: str) -> Reach:
        return self._reach[sender].get(receiver, _NOTHING)

    def _natural(self, sender: str, receiver: str) -> Reach | None:
        if self._links is not None:
            measured = self._links.get((sender, receiver))
            return Reach(*measured) if measured and measured[0] else None
        distance_m = math.dist(self.stations[sender].position, self.stations[receiver].position)
        if distance_m > self.interference_m:
            return None
        return Reach(float(distance_m <= self.range_m), _LOUD_DBM)


_NOTHING = Reach(0)
