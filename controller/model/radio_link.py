"""What a serial radio module really carries.

The air's 250 kb/s is not the limit. A driver sends one frame over the UART, waits while it
crosses the air and for its status, and only then sends the next.
"""

FRAME_BYTES = 95
DATA_BYTES = 76  # of a full frame, after the mesh's header, counter and tag
HEARTBEAT_BYTES = 60
HEARTBEAT_SHARE = 0.1  # of the busiest link's time; the period is chosen to keep to it
# Of the ceiling. Heartbeats, receipts, partly filled frames and some repeats take the rest.
USABLE_SHARE = 0.7

_API_BYTES, _STATUS_BYTES, _ESCAPES = 9, 7, 1.02
_UART_BITS_PER_BYTE = 11  # with a second stop bit
_MAC_BYTES, _AIR_S_PER_BYTE = 17, 32e-6
_BACKOFF_AND_ACK_S = 0.002
_HOST_S = 0.001


def frame_s(baud: int, payload_bytes: int = FRAME_BYTES) -> float:
    """The time that one frame takes from one link."""
    serial_bytes = (payload_bytes + _API_BYTES) * _ESCAPES + _STATUS_BYTES
    air_s = (payload_bytes + _MAC_BYTES) * _AIR_S_PER_BYTE + _BACKOFF_AND_ACK_S
    return serial_bytes * _UART_BITS_PER_BYTE / baud + air_s + _HOST_S


def ceiling_bps(baud: int) -> float:
    """Of data, on one hop that carries nothing but full frames."""
    return 8 * DATA_BYTES / frame_s(baud)


def usable_bps(baud: int) -> float:
    return USABLE_SHARE * ceiling_bps(baud)
