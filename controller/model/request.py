"""What a tenant asks for. Every default is the paper's figure for a visual application."""

import hashlib
import json
from collections.abc import Mapping, Sequence, Set
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from controller.model.duration import parse_duration
from controller.model.fields import Amount, Coordinate, Name, Positive, Record
from node_agent.protocol.limits import MAX_SETTINGS_BYTES

MAX_POINTS = 1000
MAX_SETTINGS_DEPTH = 8
MAX_DURATION_S = 10 * 365 * 86_400


def _pair(value: object) -> object:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("must be a pair [x, y]")
    return value


def _depth(value: object) -> int:
    depth, level = 0, [value]
    while level := [each for each in level if isinstance(each, dict | list)]:
        depth += 1
        level = [
            part for each in level for part in (each.values() if isinstance(each, dict) else each)
        ]
    return depth


def _small_json(value: object) -> object:
    if not isinstance(value, dict):
        raise ValueError("must be a table of keys and values")
    try:
        size = len(json.dumps(value, allow_nan=False))
        json.dumps(value, ensure_ascii=False).encode()  # half a surrogate pair cannot be stored
    except (TypeError, ValueError, RecursionError):
        raise ValueError("may hold only text, finite numbers, flags, lists and tables") from None
    if _depth(value) > MAX_SETTINGS_DEPTH:
        raise ValueError(f"is nested more than {MAX_SETTINGS_DEPTH} deep")
    if size > MAX_SETTINGS_BYTES:
        raise ValueError(f"takes {size:,} bytes as JSON; the limit is {MAX_SETTINGS_BYTES:,}")
    return value


Point = Annotated[tuple[Coordinate, Coordinate], BeforeValidator(_pair)]


class Shunned(NamedTuple):
    """Where points have kept crashing."""

    hosts: Mapping[int, Sequence[str]]  # by point
    left_out: Set[int]  # points that get no other

    def bars(self, point: int, host: str) -> bool:
        return point in self.left_out or host in self.hosts.get(point, ())


class Request(Record):
    """Points to sense, for how long, and what sensing one of them takes."""

    id: Name
    duration_s: Annotated[Positive, Field(le=MAX_DURATION_S)]
    points: Annotated[tuple[Point, ...], Field(min_length=1, max_length=MAX_POINTS)]
    rate_bps: Amount = 12_000
    memory_kb: Amount = 842
    cpu_mips: Amount = 69.23
    power_w: Amount = 0.2
    points_per_node: Annotated[int, Field(strict=True, ge=1, le=MAX_POINTS)] = 1
    sensor: Name | None = None
    program: Annotated[str, Field(pattern="^[0-9a-f]{64}$")] | None = None  # its SHA-256
    settings: Annotated[dict[str, Any], BeforeValidator(_small_json)] | None = None
    max_silence_s: Annotated[Positive, Field(ge=1, le=MAX_DURATION_S)] | None = None
    on_crash: Literal["fail_lease", "drop_point"] = "fail_lease"
    _code: bytes | None = PrivateAttr(None)
    _shunned: Shunned | None = PrivateAttr(None)

    @property
    def shunned(self) -> Shunned | None:
        """Only the ledger's copy of a request has any."""
        return self._shunned

    def shunning(self, shunned: Shunned) -> Self:
        twin = self.model_copy()
        twin._shunned = shunned if shunned.hosts else None
        return twin

    @property
    def code(self) -> bytes | None:
        """The program itself. A request carries it only on its way to the store."""
        return self._code

    def with_code(self, code: bytes | None) -> Self:
        named = {} if code is None else {"program": hashlib.sha256(code).hexdigest()}
        twin = self.model_copy(update=named)
        twin._code = code
        return twin

    @model_validator(mode="before")
    @classmethod
    def _read_typed_durations(cls, data: Any) -> Any:
        for name in ("duration", "max_silence"):
            if not isinstance(data, dict) or name not in data:
                continue
            if f"{name}_s" in data:
                raise ValueError(f"give {name} or {name}_s, not both")
            rest = {key: value for key, value in data.items() if key != name}
            try:
                data = rest | {f"{name}_s": parse_duration(str(data[name]))}
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
        return data


class Arrival(Request):
    """A request in a workload."""

    arrival_s: Amount

    def request(self) -> Request:
        return Request(**self.model_dump(exclude={"arrival_s"})).with_code(self.code)
