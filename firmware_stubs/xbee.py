"""An XBee Series 1 with the 802.15.4 firmware, as it leaves the factory.

Left out: Digi's header and `RR`, encryption, sleep, association, remote commands, I/O pins and
non-standard baud rates. Digi gives no size for the buffer toward the host, so ours is an estimate.
"""

from collections import deque
from enum import IntEnum
from typing import NamedTuple

from firmware_stubs import header, xbee_line
from firmware_stubs.air import Air, Position
from firmware_stubs.chip import Csma, TxStatus
from firmware_stubs.module import Module
from firmware_stubs.xbee_command_mode import CommandMode
from firmware_stubs.xbee_registers import OK, Registers
from node_agent.clock import Alarm, Clock


class _Api(IntEnum):
    TX_64 = 0x00
    TX_16 = 0x01
    COMMAND = 0x08
    COMMAND_QUEUED = 0x09
    REMOTE_COMMAND = 0x17
    RX_64 = 0x80
    RX_16 = 0x81
    RESPONSE = 0x88
    TX_STATUS = 0x89
    MODEM_STATUS = 0x8A
    REMOTE_RESPONSE = 0x97


_RATES = {0: 1200, 1: 2400, 2: 4800, 3: 9600, 4: 19_200, 5: 38_400, 6: 57_600, 7: 115_200}
_MAX_PAYLOAD_BYTES = 100
_TRANSMISSIONS = 4
_DEFAULT_DBM = -60
_TOO_LARGE = 0x74
_STATUSES = {TxStatus.SENT: 0, TxStatus.NO_ACK: 1, TxStatus.BUSY: 2, TxStatus.TOO_LONG: _TOO_LARGE}
_NO_RESPONSE = 4


class _Queued(NamedTuple):
    id: int
    raw: bytes
    payload_bytes: int
    wants_ack: bool


class XBeeModule(Module):
    buffer_bytes = 202  # Digi's size for data from the host; we assume it for both directions

    def __init__(self, clock: Clock, air: Air, name: str, position: Position) -> None:
        super().__init__(clock, air, name, position)
        self.registers = Registers(self._serial_number[:4])
        self._command_mode = CommandMode(
            clock, self.registers, self._run, self._answer, self._on_data
        )
        self._line = xbee_line.Receiver()
        self._waiting: deque[_Queued] = deque()  # the first is on the air
        self._sequence = 0
        self._applying = Alarm(clock, self._apply)
        self._restarting = Alarm(clock, self.reset)
        self._start()

    def _boot(self) -> None:
        self.registers.load()
        self._apply()
        if self.registers["AP"]:
            self._report(bytes([_Api.MODEM_STATUS, 0]))

    def _halt(self) -> None:
        self._command_mode.leave()
        self._line.clear()
        self._waiting.clear()
        self._applying.cancel()
        self._restarting.cancel()

    def _apply(self) -> None:
        registers, chip = self.registers, self.chip
        registers.apply()
        self.baud = _RATES[registers["BD"]]
        self._line.escaping = registers["AP"] == 2
        chip.channel, chip.pan_id = registers["CH"], registers["ID"]
        chip.csma = Csma(min_exponent=registers["RN"], threshold_dbm=-registers["CA"])
        chip.short_address = registers["MY"].to_bytes(2)
        chip.long_address = registers["SH"].to_bytes(4) + registers["SL"].to_bytes(4)

    def _run(self, name: str, argument: bytes) -> tuple[int, bytes]:
        if name in ("AC", "CN"):
            self._applying.set(0)  # after the answer, which goes at the old rate
        elif name == "FR":
            self._restarting.set(0.1)
        else:
            return self.registers.run(name, argument)
        return OK, b""

    def _on_bytes(self, data: bytes, started_at: float) -> None:
        self._command_mode.feed(data, started_at)

    def _on_data(self, data: bytes) -> None:
        if self.registers["AP"]:
            for frame in self._line.take(data):
                self._on_request(frame)
            return
        number = self.registers["DH"] << 32 | self.registers["DL"]
        destination = number.to_bytes(2 if number <= 0xFFFF else 8)
        for start in range(0, len(data), _MAX_PAYLOAD_BYTES):
            self._send(0, destination, 0, data[start : start + _MAX_PAYLOAD_BYTES])

    def _on_request(self, frame: bytes) -> None:
        kind = frame[0]
        if kind == _Api.TX_16 and len(frame) >= 5:
            self._send(frame[1], frame[2:4], frame[4], frame[5:])
        elif kind == _Api.TX_64 and len(frame) >= 11:
            is_broadcast = frame[2:10] == bytes(6) + header.BROADCAST
            self._send(frame[1], frame[8 if is_broadcast else 2 : 10], frame[10], frame[11:])
        elif kind in (_Api.COMMAND, _Api.COMMAND_QUEUED) and len(frame) >= 4:
            status, value = self._run(frame[2:4].decode("latin-1"), frame[4:])
            if frame[1]:
                self._report(bytes([_Api.RESPONSE, *frame[1:4], status]) + value)
            if kind == _Api.COMMAND:
                self._apply()
        elif kind == _Api.REMOTE_COMMAND and len(frame) >= 15 and frame[1]:
            self._report(bytes([_Api.REMOTE_RESPONSE, *frame[1:12], *frame[13:15], _NO_RESPONSE]))

    def _send(self, frame_id: int, destination: bytes, options: int, payload: bytes) -> None:
        if len(payload) > _MAX_PAYLOAD_BYTES:
            self._report_status(frame_id, _TOO_LARGE)
            return
        # The frame on the air has left the buffer. Each other one has its API header with it.
        held = sum(queued.payload_bytes + 9 for queued in list(self._waiting)[1:])
        if held + len(payload) + 9 > self.buffer_bytes:
            self.overflows += 1
            return
        chip = self.chip
        self._sequence = (self._sequence + 1) % 256
        wants_ack = (
            destination != header.BROADCAST and not options & 1 and self.registers["MM"] % 2 == 0
        )
        to = (header.BROADCAST_PAN if options & 4 else chip.pan_id, destination)
        source = chip.long_address if self.registers["MY"] >= 0xFFFE else chip.short_address
        raw = header.write(self._sequence, to, (chip.pan_id, source), payload, wants_ack)
        self._waiting.append(_Queued(frame_id, raw, len(payload), wants_ack))
        if len(self._waiting) == 1:
            self._send_next()

    def _send_next(self) -> None:
        queued = self._waiting[0]
        self.chip.send(queued.raw, _TRANSMISSIONS * queued.wants_ack, self._on_sent)

    def _on_sent(self, outcome: TxStatus, _transmissions: int) -> None:
        self._report_status(self._waiting.popleft().id, _STATUSES[outcome])
        if self._waiting:
            self._send_next()

    def _on_frame(self, frame: header.Frame, rssi_dbm: float | None) -> None:
        if not self.registers["AP"]:
            self._pass_on(frame.payload)
            return
        kind = _Api.RX_16 if len(frame.source) == 2 else _Api.RX_64
        options = 2 * (frame.destination == header.BROADCAST)
        options |= 4 * (frame.pan != self.chip.pan_id)
        strength = min(max(round(-(rssi_dbm or _DEFAULT_DBM)), 0), 255)
        data = bytes([kind, *frame.source, strength, options]) + frame.payload
        self._pass_on(xbee_line.framed(data, self._line.escaping))

    def _report_status(self, frame_id: int, status: int) -> None:
        if frame_id:
            self._report(bytes([_Api.TX_STATUS, frame_id, status]))

    def _report(self, data: bytes) -> None:
        self._answer(xbee_line.framed(data, self._line.escaping))
