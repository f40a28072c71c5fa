"""Makes a JPEG file of a camera's MJPEG frame, without decoding it.

uvcvideo checks the length only of uncompressed frames, so one that was cut short arrives as good.
"""

import struct

_START, _END = b"\xff\xd8", b"\xff\xd9"
_BASELINE, _EXTENDED, _HUFFMAN, _SCAN = 0xC0, 0xC1, 0xC4, 0xDA


def _ac_table(head: str, shorter: str) -> bytes:
    """An AC table, in which all the symbols that have no shorter code follow in their order."""
    listed = bytes.fromhex(shorter)
    rest = bytes(each for each in range(256) if 1 <= each & 15 <= 10 and each not in listed)
    return bytes.fromhex(head) + listed + rest


# The tables of ITU-T T.81, annex K.3, which a UVC camera may leave out. Each has its class and
# number, how many codes it has of each length, and their symbols.
_TABLES = b"".join(
    [
        bytes.fromhex("00 00010501010101010100000000000000") + bytes(range(12)),
        _ac_table(
            "10 0002010303020403050504040000017d",
            "01020300041105122131410613516107227114328191a1082342b1c11552d1f02433627282",
        ),
        bytes.fromhex("01 00030101010101010101010000000000") + bytes(range(12)),
        _ac_table(
            "11 00020102040403040705040400010277",
            "000102031104052131061241510761711322328108144291a1b1c109233352f0156272d10a162434e125f1",
        ),
    ]
)
_TABLES_SEGMENT = struct.pack(">BBH", 0xFF, _HUFFMAN, 2 + len(_TABLES)) + _TABLES


def as_jpeg(frame: bytes, width: int, height: int) -> bytes | None:
    """Returns the frame with Huffman tables and without padding, or None if it is damaged."""
    if not frame.startswith(_START):
        return None
    at, size, has_tables = len(_START), None, False
    try:
        while True:
            while frame.startswith(b"\xff\xff", at):  # fill bytes
                at += 1
            lead, marker, length = struct.unpack_from(">BBH", frame, at)
            if lead != 0xFF:
                return None
            if marker == _SCAN:
                break
            if marker in (_BASELINE, _EXTENDED):
                size = struct.unpack_from(">HH", frame, at + 5)
            has_tables |= marker == _HUFFMAN
            at += 2 + length
    except struct.error:
        return None
    # Neither marker can occur in a scan. A second start means that two frames have run together.
    end = frame.find(_END, at)
    if size != (height, width) or end < 0 or frame.find(_START, at, end) >= 0:
        return None
    return frame[:at] + (b"" if has_tables else _TABLES_SEGMENT) + frame[at : end + len(_END)]
