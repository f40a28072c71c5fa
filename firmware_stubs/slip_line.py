"""A Contiki-NG mote's side of SLIP, as its `os/dev/slip.c` behaves.

An interrupt stores bytes as they come, and a process takes the packets out a little later. The
interrupt discards an END that follows another only while no packet waits. Otherwise that END
stays, and becomes the first byte of the next packet.
"""

import math

_END, _ESCAPE, _ESCAPED_END, _ESCAPED_ESCAPE = 0xC0, 0xDB, 0xDC, 0xDD
_BUFFER_BYTES = 140 + 16  # escapes count
_POLL_S = 0.001  # a USB mote reads a millisecond's bytes at once


def framed(packet: bytes) -> bytes:
    """The mote does put an END on both sides."""
    for special, stand_in in (_ESCAPE, _ESCAPED_ESCAPE), (_END, _ESCAPED_END):
        packet = packet.replace(bytes([special]), bytes([_ESCAPE, stand_in]))
    return bytes([_END, *packet, _END])


class Receiver:
    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._packet = bytearray()
        self._stored = 0
        self._is_escaped = self._is_rubbish = False
        self._waiting_until = -math.inf

    def take(self, chunk: bytes, started_at: float, byte_s: float) -> list[bytes]:
        is_plain = not (self._stored or self._is_rubbish) and 1 < len(chunk) < _BUFFER_BYTES
        if is_plain and chunk.find(_END) == len(chunk) - 1 and _ESCAPE not in chunk:
            self._waiting_until = started_at + len(chunk) * byte_s + _POLL_S
            return [chunk[:-1]]  # as below, only quicker
        packets = []
        for count, byte in enumerate(chunk, start=1):
            if self._is_rubbish:
                self._is_rubbish = byte != _END
            elif self._stored + 1 >= _BUFFER_BYTES or (
                self._is_escaped and byte not in (_ESCAPED_END, _ESCAPED_ESCAPE)
            ):
                self._packet, self._stored = bytearray(), 0
                self._is_escaped, self._is_rubbish = False, True
            elif byte != _END:
                self._store(byte)
            elif self._packet:
                packets.append(bytes(self._packet))
                self._packet, self._stored = bytearray(), 0
                self._waiting_until = started_at + count * byte_s + _POLL_S
            elif started_at + count * byte_s < self._waiting_until:
                self._store(byte)
        return packets

    def _store(self, byte: int) -> None:
        self._stored += 1
        if self._is_escaped:
            self._packet.append(_END if byte == _ESCAPED_END else _ESCAPE)
        elif byte != _ESCAPE:
            self._packet.append(byte)
        self._is_escaped = byte == _ESCAPE
