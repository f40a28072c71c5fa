"""SLIP framing (RFC 1055), and the numbers of the slip-radio firmware that speaks it.

SLIP has no checksum, so a byte that noise changes on the serial line reaches the mesh.
"""

CHANNEL, PAN_ID, SHORT_ADDRESS = 1, 2, 3  # parameters of `!V` and `?V`
SENT, COLLISION, NO_ACK, DEFERRED, ERROR, FATAL, QUEUE_FULL = range(7)  # statuses of `!R`

MAX_PACKET_BYTES = 200  # a radio frame, its command and every attribute
BUFFER_BYTES = 155  # of a packet as it is encoded, on the smallest mote, the Tmote Sky

_END = b"\xc0"


def encode(packet: bytes) -> bytes:
    """Frame a packet, with no leading END: Contiki-NG takes that for data if a packet waits."""
    return packet.replace(b"\xdb", b"\xdb\xdd").replace(_END, b"\xdb\xdc") + _END


def mask(data: bytes) -> bytes:
    """XOR up to 125 bytes with a key chosen so that none needs an escape. The key goes first."""
    key = min(set(range(256)) - {byte ^ special for byte in data for special in b"\xc0\xdb"})
    return bytes([key, *(byte ^ key for byte in data)])


def unmask(masked: bytes) -> bytes:
    return bytes(byte ^ masked[0] for byte in masked[1:])


class SlipParser:
    """Splits a stream into packets. SLIP has no checksum, so noise comes out as packets too."""

    def __init__(self) -> None:
        self.held = b""

    def feed(self, chunk: bytes) -> list[bytes]:
        *pieces, rest = (self.held + chunk).split(_END)
        self.held = rest[: 2 * MAX_PACKET_BYTES + 1]  # enough to be refused as too long
        packets = (
            piece.replace(b"\xdb\xdc", _END).replace(b"\xdb\xdd", b"\xdb")
            for piece in pieces
            if piece.count(b"\xdb") == piece.count(b"\xdb\xdc") + piece.count(b"\xdb\xdd")
        )
        return [packet for packet in packets if 0 < len(packet) <= MAX_PACKET_BYTES]
