"""A mote that runs Contiki-NG's slip-radio example with the default CSMA layer."""

from collections import deque
from typing import NamedTuple

from firmware_stubs.air import Air, Outcome, Position
from firmware_stubs.module import Module
from node_agent.clock import Clock
from node_agent.radio import mac, slip

_BUILT_IN_PAN = 0xABCD
_BUILT_IN_CHANNEL = 26
_MAX_TRANSMISSIONS_ATTRIBUTE = 5
_TRANSMISSIONS = 8
_QUEUE_FRAMES = 8
_QUEUE_NEIGHBOURS = 2
_DUPLICATE_S = 20
_STATUSES = {
    Outcome.SENT: slip.SENT,
    Outcome.NO_ACK: slip.NO_ACK,
    Outcome.BUSY: slip.COLLISION,
    Outcome.TOO_LONG: slip.ERROR,
}


class _Queued(NamedTuple):
    id: int
    data: bytes
    receiver: bytes
    max_transmissions: int


class SlipModule(Module):
    # The firmware writes one frame at a time, while the next waits in the chip: 128 bytes each.
    buffer_bytes = 256

    def __init__(self, clock: Clock, air: Air, name: str, position: Position) -> None:
        super().__init__(clock, air, name, position)
        self.baud = 115_200  # fixed when the firmware is built
        self.station.long_address = b"\x00\x12\x4b" + self._serial_number
        self._parser = slip.SlipParser()
        self._waiting: deque[_Queued] = deque()  # the first is on the air
        self._last_heard: dict[bytes, tuple[int, float]] = {}
        self._start()

    def _boot(self) -> None:
        station = self.station
        station.channel, station.pan_id = _BUILT_IN_CHANNEL, _BUILT_IN_PAN
        station.short_address = station.long_address[-2:]
        self._answer(b"[INFO: Main      ] Starting Contiki-NG\n")

    def _halt(self) -> None:
        self._parser.held = b""
        self._waiting.clear()
        self._last_heard.clear()

    def _on_bytes(self, data: bytes, _started_at: float) -> None:
        for packet in self._parser.feed(data):
            command, number = packet[:2], int.from_bytes(packet[2:4])
            if command == b"!S" and len(packet) >= 4:
                self._on_send(packet)
            elif command == b"!V":
                self._set(number, int.from_bytes(packet[4:6]))
            elif command == b"?M":
                self._answer(slip.encode(b"!M" + self.station.long_address))
            else:
                if command == b"?V":  # the firmware answers it, and then calls it unknown
                    self._answer(slip.encode(b"!V" + number.to_bytes(2) + self._get(number)))
                self._answer(slip.encode(b"EUnknown command"))

    def _set(self, parameter: int, value: int) -> None:
        self._answer(b"radio: setting param %d to %d\n" % (parameter, value))
        if parameter == slip.CHANNEL and 11 <= value <= 26:
            self.station.channel = value
        elif parameter == slip.PAN_ID:
            self.station.pan_id = value
        elif parameter == slip.SHORT_ADDRESS:
            self.station.short_address = value.to_bytes(2)

    def _get(self, parameter: int) -> bytes:
        if parameter == slip.SHORT_ADDRESS:
            return self.station.short_address
        values = {slip.CHANNEL: self.station.channel, slip.PAN_ID: self.station.pan_id}
        return values.get(parameter, 0).to_bytes(2)

    def _on_send(self, packet: bytes) -> None:
        start = 4 + 3 * packet[3]
        if len(packet) <= start:
            return
        attributes = {packet[at]: packet[at + 2] for at in range(4, start, 3)}
        frame = mac.decode(packet[start:])
        receiver, transmissions = mac.BROADCAST, 0
        # To the firmware a frame for any other PAN is a broadcast, whatever `!V` has set.
        if frame and frame.destination_pan in (_BUILT_IN_PAN, mac.EVERY_PAN):
            receiver = frame.destination
        if receiver != mac.BROADCAST:
            transmissions = attributes.get(_MAX_TRANSMISSIONS_ATTRIBUTE) or _TRANSMISSIONS
        receivers = {receiver, *(queued.receiver for queued in self._waiting)}
        if len(self._waiting) >= _QUEUE_FRAMES or len(receivers) > _QUEUE_NEIGHBOURS:
            self.overflows += 1
            self._report(packet[2], slip.QUEUE_FULL, 1)
            return
        self._waiting.append(_Queued(packet[2], packet[start:], receiver, transmissions))
        if len(self._waiting) == 1:
            self._send_next()

    def _send_next(self) -> None:
        self.station.send(self._waiting[0].data, self._waiting[0].max_transmissions, self._on_sent)

    def _on_sent(self, outcome: Outcome, transmissions: int) -> None:
        queued = self._waiting.popleft()
        left = queued.max_transmissions - transmissions - 1
        if outcome is Outcome.BUSY and left > 0:  # a channel that stays busy costs one try
            self._waiting.appendleft(queued._replace(max_transmissions=left))
        else:
            self._report(queued.id, _STATUSES[outcome], transmissions)
        if self._waiting:
            self._send_next()

    def _report(self, frame_id: int, status: int, transmissions: int) -> None:
        self._answer(slip.encode(b"!R" + bytes([frame_id, status, transmissions])))

    def _on_frame(self, frame: mac.MacFrame) -> None:
        """The chip acknowledges a frame for its short address, but the firmware drops it."""
        if frame.destination == self.station.long_address:
            now = self._clock.time()
            sequence, heard_at = self._last_heard.get(frame.source, (-1, now))
            if sequence == frame.sequence and now - heard_at < _DUPLICATE_S:
                return
            self._last_heard[frame.source] = (frame.sequence, now)
        elif frame.destination != mac.BROADCAST:
            return
        self._pass_on(slip.encode(mac.encode(frame)))
