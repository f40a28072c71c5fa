"""The 2.4 GHz band that emulated modules share, with the unslotted CSMA-CA of IEEE 802.15.4.

Range is a sphere. A sender defers to every transmission on its channel within interference
range. Two senders that cannot sense each other do not spoil each other's frames.
"""

import enum
import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from firmware_stubs.pcap import Capture
from node_agent.clock import Alarm, Clock
from node_agent.radio import mac

Position = tuple[float, float, float]

BYTE_S = 8 / 250_000
_OVERHEAD_BYTES = 8  # preamble, delimiter, length and FCS
_BACKOFF_S = 320e-6
_TURNAROUND_S = 192e-6
_ACK_WAIT_S = 864e-6
_ACK_S = (3 + _OVERHEAD_BYTES) * BYTE_S
_MAX_BACKOFFS = 4


class Outcome(enum.Enum):
    SENT = enum.auto()
    NO_ACK = enum.auto()
    BUSY = enum.auto()
    TOO_LONG = enum.auto()


class Air:
    def __init__(
        self,
        clock: Clock,
        range_m: float,
        interference_m: float | None = None,
        loss: float = 0.0,
        seed: int = 0,
        pcap: Path | None = None,
    ) -> None:
        self.clock = clock
        self.range_m = range_m
        self.interference_m = max(interference_m or 0, range_m)
        self.loss = loss
        self.random = random.Random(seed)
        self.stations: dict[str, Station] = {}
        self.frames = 0  # with repeats, without ACKs
        self.acks = 0
        self.airtime_s = 0.0  # of both, summed over all senders
        self._cuts: set[frozenset[str]] = set()
        self._capture = Capture(pcap) if pcap else None

    def join(self, station: "Station") -> None:
        """It takes the place of an earlier station of its name."""
        if earlier := self.stations.pop(station.name, None):
            earlier.switch(False)
        for other in self.stations.values():
            distance_m = math.dist(station.position, other.position)
            for one, another in (station, other), (other, station):
                if distance_m <= self.range_m:
                    one.in_range.append(another)
                if distance_m <= self.interference_m:
                    one.in_earshot.append(another)
        self.stations[station.name] = station

    def cut(self, a: str, b: str) -> None:
        self._cuts.add(self._pair(a, b))

    def mend(self, a: str, b: str) -> None:
        self._cuts.discard(self._pair(a, b))

    def close(self) -> None:
        for station in self.stations.values():
            station.switch(False)
        if self._capture is not None:
            self._capture.close()
            self._capture = None

    def carries(self, sender: "Station", receiver: "Station") -> bool:
        if self._cuts and frozenset((sender.name, receiver.name)) in self._cuts:
            return False
        return not self.loss or self.random.random() >= self.loss

    def radiate(self, sender: "Station", frame: bytes, delay_s: float, reserve_s: float) -> float:
        """Returns the frame's duration. The channel stays taken for `reserve_s` after it."""
        start = self.clock.time() + delay_s
        duration_s = (len(frame) + _OVERHEAD_BYTES) * BYTE_S
        self.airtime_s += duration_s
        for station in (sender, *sender.in_earshot):
            if station.channel == sender.channel:
                station.busy_until = max(station.busy_until, start + duration_s + reserve_s)
        if self._capture is not None:
            self._capture.add(start, frame)
        return duration_s

    def _pair(self, a: str, b: str) -> frozenset[str]:
        return frozenset((self.stations[a].name, self.stations[b].name))


@dataclass
class _Job:
    data: bytes
    frame: mac.MacFrame | None
    max_transmissions: int  # 0 for one that waits for no ACK
    on_done: Callable[[Outcome, int], None]
    transmissions: int = 0
    backoffs: int = 0


class Station:
    """A radio chip: it filters by address, acknowledges, and sends one frame at a time."""

    def __init__(
        self, air: Air, name: str, position: Position, on_frame: Callable[[mac.MacFrame], None]
    ) -> None:
        self.name = name
        self.position = position
        self.is_on = False
        self.channel = 0
        self.pan_id = 0
        self.short_address = mac.BROADCAST
        self.long_address = b""
        self.in_range: list[Station] = []
        self.in_earshot: list[Station] = []
        self.busy_until = 0.0
        self._air = air
        self._on_frame = on_frame
        self._step: Callable[[], None] = lambda: None
        self._alarm = Alarm(air.clock, lambda: self._step())
        air.join(self)

    def switch(self, is_on: bool) -> None:
        self.is_on = is_on
        self._alarm.cancel()

    def send(
        self, data: bytes, max_transmissions: int, on_done: Callable[[Outcome, int], None]
    ) -> None:
        """With `max_transmissions` of 0 the frame goes once, and no ACK is awaited."""
        if len(data) > mac.MAX_FRAME_BYTES:
            self._after(0, lambda: on_done(Outcome.TOO_LONG, 0))
        elif self.is_on:
            self._back_off(_Job(data, mac.decode(data), max_transmissions, on_done))

    def _after(self, delay_s: float, step: Callable[[], None]) -> None:
        self._step = step
        self._alarm.set(delay_s)

    def _back_off(self, job: _Job, after_s: float = 0) -> None:
        periods = self._air.random.randrange(2 ** min(3 + job.backoffs, 5))
        # One more period for sensing the channel and turning to transmit.
        self._after(after_s + (periods + 1) * _BACKOFF_S, lambda: self._sense(job))

    def _sense(self, job: _Job) -> None:
        if self._air.clock.time() >= self.busy_until:
            job.transmissions, job.backoffs = job.transmissions + 1, 0
            self._air.frames += 1
            reserve_s = _TURNAROUND_S + _ACK_S if job.max_transmissions else 0
            self._after(self._air.radiate(self, job.data, 0, reserve_s), lambda: self._arrive(job))
        elif job.backoffs < _MAX_BACKOFFS:
            job.backoffs += 1
            self._back_off(job)
        else:
            job.on_done(Outcome.BUSY, job.transmissions)

    def _arrive(self, job: _Job) -> None:
        acknowledged = False
        if job.frame is not None:
            for station in self.in_range:
                acknowledged |= station._hear(self, job.frame)
        if not job.max_transmissions:
            job.on_done(Outcome.SENT, 1)
        elif acknowledged:
            self._after(
                _TURNAROUND_S + _ACK_S, lambda: job.on_done(Outcome.SENT, job.transmissions)
            )
        elif job.transmissions < job.max_transmissions:
            self._back_off(job, _ACK_WAIT_S)
        else:
            self._after(_ACK_WAIT_S, lambda: job.on_done(Outcome.NO_ACK, job.transmissions))

    def _hear(self, sender: "Station", frame: mac.MacFrame) -> bool:
        """Returns whether an ACK gets back to the sender."""
        if not (
            frame.destination in (self.short_address, self.long_address, mac.BROADCAST)
            and frame.destination_pan in (self.pan_id, mac.EVERY_PAN)
            and self.is_on
            and self.channel == sender.channel
            and self._air.carries(sender, self)
        ):
            return False
        self._on_frame(frame)
        if not frame.wants_ack or frame.destination == mac.BROADCAST:
            return False
        self._air.acks += 1
        self._air.radiate(self, bytes([0x02, 0x00, frame.sequence]), _TURNAROUND_S, 0)
        return self._air.carries(self, sender)
