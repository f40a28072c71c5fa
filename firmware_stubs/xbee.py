"""An XBee Series 1 with the 802.15.4 firmware, as it leaves the factory."""

from collections import deque

from firmware_stubs.air import Air, Outcome, Position
from firmware_stubs.module import Module
from firmware_stubs.xbee_console import Console
from firmware_stubs.xbee_registers import OK, Registers
from node_agent.clock import Alarm, Clock
from node_agent.radio import mac
from node_agent.radio import xbee_api as api

_MAX_PAYLOAD_BYTES = 100
_TRANSMISSIONS = 4
_RSSI = 60  # -dBm
_TOO_LARGE = 0x74
_STATUSES = {Outcome.SENT: 0, Outcome.NO_ACK: 1, Outcome.BUSY: 2, Outcome.TOO_LONG: _TOO_LARGE}
_NO_RESPONSE = 4


class XBeeModule(Module):
    buffer_bytes = 202  # Digi gives this size for the way in; we take it for both

    def __init__(self, clock: Clock, air: Air, name: str, position: Position) -> None:
        super().__init__(clock, air, name, position)
        self.registers = Registers(self._serial_number[:4])
        self._console = Console(clock, self.registers, self._run, self._answer, self._on_data)
        self._parser = api.XBeeParser()
        self._waiting: deque[tuple[int, mac.MacFrame]] = deque()  # the first is on the air
        self._sequence = 0
        self._applying = Alarm(clock, self._apply)
        self._restarting = Alarm(clock, self.reset)
        self._start()

    def _boot(self) -> None:
        self.registers.load()
        self._apply()
        if self.registers["AP"]:
            self._report(bytes([api.MODEM_STATUS, 0]))

    def _halt(self) -> None:
        self._console.leave()
        self._parser.held = b""
        self._waiting.clear()
        self._applying.cancel()
        self._restarting.cancel()

    def _apply(self) -> None:
        registers, station = self.registers, self.station
        registers.apply()
        self.baud = api.BAUDS[registers["BD"]]
        self._parser.escaped = registers["AP"] == 2
        station.channel, station.pan_id = registers["CH"], registers["ID"]
        station.short_address = registers["MY"].to_bytes(2)
        station.long_address = registers["SH"].to_bytes(4) + registers["SL"].to_bytes(4)

    def _run(self, name: str, argument: bytes) -> tuple[int, bytes]:
        if name in ("AC", "CN"):
            self._applying.set(0)  # after the answer, which goes at the old rate
        elif name == "FR":
            self._restarting.set(0.1)
        else:
            return self.registers.run(name, argument)
        return OK, b""

    def _on_bytes(self, data: bytes, started_at: float) -> None:
        self._console.feed(data, started_at)

    def _on_data(self, data: bytes) -> None:
        if self.registers["AP"]:
            for frame in self._parser.feed(data):
                self._on_request(frame)
            return
        number = self.registers["DH"] << 32 | self.registers["DL"]
        destination = number.to_bytes(2 if number <= 0xFFFF else 8)
        for start in range(0, len(data), _MAX_PAYLOAD_BYTES):
            self._send(0, destination, 0, data[start : start + _MAX_PAYLOAD_BYTES])

    def _on_request(self, frame: bytes) -> None:
        kind = frame[0]
        if kind == api.SEND_16 and len(frame) >= 5:
            self._send(frame[1], frame[2:4], frame[4], frame[5:])
        elif kind == api.SEND_64 and len(frame) >= 11:
            is_broadcast = frame[2:10] == bytes(6) + mac.BROADCAST
            self._send(frame[1], frame[8 if is_broadcast else 2 : 10], frame[10], frame[11:])
        elif kind in (api.AT, api.QUEUED_AT) and len(frame) >= 4:
            status, value = self._run(frame[2:4].decode("latin-1"), frame[4:])
            if frame[1]:
                self._report(bytes([api.AT_REPLY, *frame[1:4], status]) + value)
            if kind == api.AT:
                self._apply()
        elif kind == api.REMOTE_AT and len(frame) >= 15 and frame[1]:
            self._report(bytes([api.REMOTE_AT_REPLY, *frame[1:12], *frame[13:15], _NO_RESPONSE]))

    def _send(self, frame_id: int, destination: bytes, options: int, payload: bytes) -> None:
        if len(payload) > _MAX_PAYLOAD_BYTES:
            self._report_status(frame_id, _TOO_LARGE)
            return
        # The frame on the air has left the buffer. Each other one has its API header with it.
        held = sum(len(frame.payload) + 9 for _, frame in list(self._waiting)[1:])
        if held + len(payload) + 9 > self.buffer_bytes:
            self.overflows += 1
            return
        station = self.station
        self._sequence = (self._sequence + 1) % 256
        wants_ack = (
            destination != mac.BROADCAST and not options & 1 and self.registers["MM"] % 2 == 0
        )
        frame = mac.MacFrame(
            self._sequence,
            mac.EVERY_PAN if options & 4 else station.pan_id,
            destination,
            station.pan_id,
            station.long_address if self.registers["MY"] >= 0xFFFE else station.short_address,
            payload,
            wants_ack,
        )
        self._waiting.append((frame_id, frame))
        if len(self._waiting) == 1:
            self._send_next()

    def _send_next(self) -> None:
        _, frame = self._waiting[0]
        self.station.send(mac.encode(frame), _TRANSMISSIONS * frame.wants_ack, self._on_sent)

    def _on_sent(self, outcome: Outcome, _transmissions: int) -> None:
        frame_id, _ = self._waiting.popleft()
        self._report_status(frame_id, _STATUSES[outcome])
        if self._waiting:
            self._send_next()

    def _on_frame(self, frame: mac.MacFrame) -> None:
        if not self.registers["AP"]:
            self._pass_on(frame.payload)
            return
        kind = api.RECEIVED_16 if len(frame.source) == 2 else api.RECEIVED_64
        options = 2 * (frame.destination == mac.BROADCAST)
        options |= 4 * (frame.destination_pan != self.station.pan_id)
        data = bytes([kind, *frame.source, _RSSI, options]) + frame.payload
        self._pass_on(api.encode(data, self._parser.escaped))

    def _report_status(self, frame_id: int, status: int) -> None:
        if frame_id:
            self._report(bytes([api.SEND_STATUS, frame_id, status]))

    def _report(self, data: bytes) -> None:
        self._answer(api.encode(data, self._parser.escaped))
