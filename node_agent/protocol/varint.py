"""Variable-length integers (LEB128): seven bits to a byte, lowest first."""

_CUT_SHORT = "the message is cut short"


def encode(number: int) -> bytes:
    if number <= 0x7F:
        return bytes([number])
    out = bytearray()
    while number > 0x7F:
        out.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*out, number])


def fold(signed: int) -> int:
    """Zigzag encoding: 0, -1, 1, -2 ... become 0, 1, 2, 3 ..., so small differences stay short."""
    return 2 * signed if signed >= 0 else -2 * signed - 1


def unfold(number: int) -> int:
    return -(number + 1) // 2 if number & 1 else number // 2


class Cursor:
    """Reads through a buffer. Raises ValueError if it ends too soon."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    @property
    def at_end(self) -> bool:
        return self._at == len(self._data)

    def take(self, count: int) -> bytes:
        if self._at + count > len(self._data):
            raise ValueError(_CUT_SHORT)
        self._at += count
        return self._data[self._at - count : self._at]

    def rest(self) -> bytes:
        return self.take(len(self._data) - self._at)

    def number(self) -> int:
        number = 0
        for shift in range(0, 70, 7):
            if self._at == len(self._data):
                raise ValueError(_CUT_SHORT)
            byte, self._at = self._data[self._at], self._at + 1
            number |= (byte & 0x7F) << shift
            if byte < 0x80:
                return number
        raise ValueError("a number is too long")
