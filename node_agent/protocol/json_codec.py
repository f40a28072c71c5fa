"""Messages as JSON objects, checked against the types of their fields.

Unknown fields are ignored, so that a later release can add some.
"""

import base64
import dataclasses
import functools
import json
import types
import typing
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

from node_agent.protocol import bridging
from node_agent.protocol.bridging import FromBridge, ToBridge
from node_agent.protocol.messages import KINDS, VERSION, Message

MAX_MESSAGE_BYTES = 1_000_000
LARGEST = 2**53  # JavaScript and SQLite both hold any whole number below this
_TYPES: dict[str, Any] = {kind: message_type for message_type, kind in KINDS.items()}
_BRIDGING_TYPES: dict[str, Any] = {kind: each for each, kind in bridging.KINDS.items()}
_NAMES = {each: kind for kind, each in (_TYPES | _BRIDGING_TYPES).items()}

_Reader = Callable[[Any], Any]
_Record = TypeVar("_Record")


class ProtocolError(ValueError):
    """The bytes are not a valid message of this protocol."""


def encode(message: Message | ToBridge | FromBridge) -> bytes:
    return dump({"v": VERSION, "type": _NAMES[type(message)], **vars(message)})


def dump(record: object) -> bytes:
    return _ENCODER.encode(record).encode()


def load(kind: type[_Record], payload: bytes) -> _Record:
    """Read a record that `dump` wrote. Raises ValueError."""
    record: _Record = _reader(cast(Hashable, kind))(json.loads(payload))
    return record


def decode(payload: bytes) -> Message:
    message: Message = _decode(payload, _TYPES)
    return message


def decode_bridging(payload: bytes) -> ToBridge | FromBridge:
    message: ToBridge | FromBridge = _decode(payload, _BRIDGING_TYPES)
    return message


def _decode(payload: bytes, known: dict[str, Any]) -> Any:
    if len(payload) > MAX_MESSAGE_BYTES:
        raise ProtocolError(f"{len(payload)} bytes is over the limit of {MAX_MESSAGE_BYTES}")
    try:
        body = _expect(json.loads(payload), dict)
        if body.get("v") != VERSION:
            raise ValueError(f"protocol version {body.get('v')!r:.20}, where {VERSION} is spoken")
        if (message_type := known.get(_expect(body.get("type"), str))) is None:
            raise ValueError(f"unknown type {body['type']!r:.40}")
        return _reader(message_type)(body)
    except (ValueError, RecursionError) as error:
        raise ProtocolError(str(error)) from None


def _plain(value: Any) -> Any:
    return base64.b64encode(value).decode() if isinstance(value, bytes) else vars(value)


_ENCODER = json.JSONEncoder(default=_plain, separators=(",", ":"), ensure_ascii=False)


def _expect(value: Any, *kinds: type) -> Any:
    if type(value) not in kinds:
        raise ValueError(f"expected {kinds[0].__name__}, got {value!r:.40}")
    return value


def _read_int(value: Any) -> int:
    if type(value) is int and 0 <= value < LARGEST:
        return value
    raise ValueError(f"{_expect(value, int)!r:.40} is out of range")


def _read_float(value: Any) -> float:
    if type(value) in (float, int) and -LARGEST <= value < LARGEST:  # NaN fails too
        return float(value)
    raise ValueError(f"{_expect(value, float, int)!r:.40} is out of range")


_SCALARS: dict[Any, _Reader] = {
    bool: lambda value: _expect(value, bool),
    int: _read_int,
    float: _read_float,
    # JSON can spell half a surrogate pair, which no file or database accepts.
    str: lambda value: _expect(value, str).encode(errors="replace").decode(),
    bytes: lambda value: base64.b64decode(_expect(value, str), validate=True),
}


@functools.cache
def _reader(kind: Any) -> _Reader:
    if kind in _SCALARS:
        return _SCALARS[kind]
    if dataclasses.is_dataclass(kind):
        return _record_reader(kind)
    read = _reader(typing.get_args(kind)[0])
    if isinstance(kind, types.UnionType):
        return lambda value: None if value is None else read(value)
    return lambda values: tuple(map(read, _expect(values, list)))


def _record_reader(kind: Any) -> _Reader:
    hints = typing.get_type_hints(kind)
    fields = [
        (field.name, _reader(hints[field.name]), field.default is dataclasses.MISSING)
        for field in dataclasses.fields(kind)
    ]

    def read(body: Any) -> Any:
        _expect(body, dict)
        values = {}
        for name, read_field, required in fields:
            if name in body:
                try:
                    values[name] = read_field(body[name])
                except ValueError as error:
                    raise ValueError(f"{name}: {error}") from None
            elif required:
                raise ValueError(f"{name} is missing")
        return kind(**values)

    return read
