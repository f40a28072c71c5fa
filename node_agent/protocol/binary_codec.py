"""The compact binary encoding of messages, for the radio.

A message is a byte for its version and kind, and then its fields in order. Fields at the end
are left out while they hold their defaults, and unknown ones there are ignored. A nested record
has its length before it, so the same holds for it. In a list, each whole number is given as its
difference from the one in the entry before. Floats keep about six significant digits.
"""

import dataclasses
import functools
import re
import types
import typing
from typing import Any

from node_agent.protocol import varint
from node_agent.protocol.json_codec import LARGEST, ProtocolError
from node_agent.protocol.messages import KINDS, VERSION, Message
from node_agent.protocol.varint import Cursor

_TYPES = list(KINDS)
_HEX = re.compile(r"(?:[0-9a-f]{2})+")  # such as a program's SHA-256, which packs to half


def encode(message: Message) -> bytes:
    return bytes([VERSION << 5 | _TYPES.index(type(message))]) + _write_record(message, None)


def decode(payload: bytes) -> Message:
    try:
        cursor = Cursor(payload)
        version, kind = divmod(cursor.take(1)[0], 32)
        if version != VERSION or kind >= len(_TYPES):
            raise ValueError(f"unknown kind {kind} of protocol version {version}")
        message: Message = _read_record(_TYPES[kind], cursor, None)
    except ValueError as error:
        raise ProtocolError(str(error)) from None
    return message


@functools.cache
def _fields(kind: Any) -> list[tuple[str, Any, Any]]:
    return [(field.name, field.type, field.default) for field in dataclasses.fields(kind)]


@functools.cache
def _inner(kind: Any) -> Any:
    """The type within a list or an optional. None for a record or for bytes."""
    return next(iter(typing.get_args(kind)), None)


def _write_record(record: Any, before: Any) -> bytes:
    kind: Any = type(record)
    fields = list(_fields(kind))
    while fields and getattr(record, fields[-1][0]) == fields[-1][2]:
        fields.pop()
    return b"".join(
        _write(field, getattr(record, name), getattr(before, name, None))
        for name, field, _ in fields
    )


def _read_record(kind: Any, cursor: Cursor, before: Any) -> Any:
    values = {}
    for name, field, default in _fields(kind):
        if default is not dataclasses.MISSING and cursor.at_end:
            continue
        values[name] = _read(field, cursor, getattr(before, name, None))
    return kind(**values)


def _write(kind: Any, value: Any, before: Any) -> bytes:
    if kind is int:
        return varint.encode(value if before is None else varint.fold(value - before))
    if kind is bool:
        return bytes([value])
    if kind is float:
        exact = (n for n in range(8) if abs(round(value, n) - value) <= 1e-6 * abs(value))
        decimals = next(exact, 7)
        return varint.encode(varint.fold(round(value * 10**decimals)) << 3 | decimals)
    if kind is str:
        is_hex = bool(_HEX.fullmatch(value))
        data = bytes.fromhex(value) if is_hex else value.encode()
        return varint.encode(len(data) << 1 | is_hex) + data
    if (inner := _inner(kind)) is None:
        data = value if kind is bytes else _write_record(value, before)
        return varint.encode(len(data)) + data
    if isinstance(kind, types.UnionType):
        return b"\0" if value is None else b"\1" + _write(inner, value, None)
    pairs = zip(value, (None, *value), strict=False)
    return varint.encode(len(value)) + b"".join(_write(inner, *pair) for pair in pairs)


def _read(kind: Any, cursor: Cursor, before: Any) -> Any:
    head = cursor.number()
    if kind is int:
        return _in_range(head if before is None else before + varint.unfold(head), 0)
    if kind is bool:
        return bool(head)
    if kind is float:
        return _in_range(varint.unfold(head >> 3) / 10 ** (head & 7), -LARGEST)
    if kind is str:
        data = cursor.take(head >> 1)
        return data.hex() if head & 1 else data.decode()
    if kind is bytes:
        return cursor.take(head)
    if (inner := _inner(kind)) is None:
        return _read_record(kind, Cursor(cursor.take(head)), before)
    if isinstance(kind, types.UnionType):
        return _read(inner, cursor, None) if head else None
    entries = [None]
    for _ in range(head):  # each takes a byte at least, so a false count soon runs out of them
        entries.append(_read(inner, cursor, entries[-1]))
    return tuple(entries[1:])


def _in_range(value: float, lowest: float) -> float:
    if not lowest <= value < LARGEST:
        raise ValueError(f"{value} is out of range")
    return value
