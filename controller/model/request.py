"""What a tenant asks for. Every default is the paper's figure for a visual application."""

import hashlib
import json
from collections.abc import Mapping, Sequence, Set
from datetime import timedelta, timezone
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AwareDatetime,
    BeforeValidator,
    Discriminator,
    Field,
    PrivateAttr,
    Tag,
    ValidationInfo,
    field_validator,
    model_validator,
)

from controller.model.fields import (
    MAX_NAME_LENGTH,
    Amount,
    Coordinate,
    Flag,
    Name,
    Positive,
    Record,
)
from controller.model.sampling import reading_bps, sampler_defaults
from controller.model.times import (
    has_own_zone,
    local_zone_name,
    parse_duration,
    parse_moment,
    zone_named,
)
from node_agent.protocol.limits import MAX_SETTINGS_BYTES

MAX_POINTS = 1000
MAX_SETTINGS_DEPTH = 8
MAX_DURATION_S = 10 * 365 * 86_400
MAX_TIMES = 400
MAX_NAMES = 50  # of tags, and of packages
MAX_POINT_RUNS = 2000  # points times runs
POWER_TOLERANCE = 0.25  # the share by which a lease may exceed its `power_w` and not be rebooked
TYPED_DURATIONS = ("duration", "period", "max_silence", "start_in", "every")  # each for its `_s`
REMOTE = "remote"  # as the context of a validation: it was not typed on this machine
POINT_TAGS = _PLACE, _NODE = "<place>", "<node>"
_FREQUENCIES = {"hourly": "1h", "daily": "1d", "weekly": "7d"}
_FREQUENCIES |= {"minute": "1min", "hour": "1h", "day": "1d", "week": "7d"}


def _pair(value: object) -> object:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("must be a pair [x, y], or a node's id in quotes")
    return value


def _import_name(value: object) -> object:
    if not (isinstance(value, str) and value.isidentifier() and len(value) <= MAX_NAME_LENGTH):
        raise ValueError(
            f"{value!r:.80} is not a name to import; give the top-level module with no version, "
            "such as 'numpy', or 'cv2' for OpenCV"
        )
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


Place = Annotated[tuple[Coordinate, Coordinate], BeforeValidator(_pair)]
Point = Annotated[
    Annotated[Place, Tag(_PLACE)] | Annotated[Name, Tag(_NODE)],
    Discriminator(lambda value: _NODE if isinstance(value, str) else _PLACE),
]
Delay = Annotated[Amount, Field(le=MAX_DURATION_S)]
Package = Annotated[str, BeforeValidator(_import_name)]


class Shunned(NamedTuple):
    """The hosts on which a request's points have kept crashing."""

    hosts: Mapping[int, Sequence[str]]  # by point
    left_out: Set[int]  # points that get no further host

    def bars(self, point: int, host: str) -> bool:
        return point in self.left_out or host in self.hosts.get(point, ())


class Request(Record):
    """Points to sense, for how long, and what sensing one of them takes."""

    id: Name
    duration_s: Annotated[Positive, Field(le=MAX_DURATION_S)]
    points: Annotated[tuple[Point, ...], Field(max_length=MAX_POINTS)] = ()
    all_nodes: Flag = False  # in place of `points`, which are filled in when it is submitted
    rate_bps: Amount = 12_000
    memory_kb: Amount = 842
    cpu_mips: Amount = 69.23
    power_w: Amount = 0.2
    points_per_node: Annotated[int, Field(strict=True, ge=1, le=MAX_POINTS)] = 1
    sensor: Name | None = None
    tags: Annotated[tuple[Name, ...], Field(max_length=MAX_NAMES)] = ()  # its hosts have them all
    packages: Annotated[tuple[Package, ...], Field(max_length=MAX_NAMES)] = ()  # to import
    period_s: Annotated[Positive, Field(ge=1, le=MAX_DURATION_S)] | None = None  # of the sampler
    program: Annotated[str, Field(pattern="^[0-9a-f]{64}$")] | None = None  # its SHA-256
    settings: Annotated[dict[str, Any], BeforeValidator(_small_json)] | None = None
    max_silence_s: Annotated[Positive, Field(ge=1, le=MAX_DURATION_S)] | None = None
    on_crash: Literal["fail_lease", "drop_point", "retry"] = "fail_lease"
    start: AwareDatetime | None = None
    start_in_s: Delay | None = None
    every_s: Annotated[Positive, Field(le=MAX_DURATION_S)] | None = None
    times: Annotated[int, Field(strict=True, ge=1, le=MAX_TIMES)] = 1
    zone: str | None = None  # whose days `every_s` counts, by its IANA name
    nearest: Flag = False  # each point on the nearest host that fits
    exclusive: Flag = False  # no other lease on its hosts
    _code: bytes | None = PrivateAttr(None)
    _shunned: Shunned | None = PrivateAttr(None)
    _overdraws: bool = PrivateAttr(False)

    @property
    def is_timed(self) -> bool:
        return bool(self.start or self.start_in_s or self.times > 1)

    @property
    def retries(self) -> bool:
        return self.on_crash == "retry"

    def brief(self, exclude: Set[str] = frozenset()) -> dict[str, Any]:
        """The request as JSON, without the keys that would get the same value by default."""
        full = self.model_dump(mode="json", exclude=set(exclude))
        stated = self.model_dump(exclude_defaults=True).keys()
        usual = sampler_defaults(self.period_s, self.sensor) if self.period_s else {}
        return {k: v for k, v in full.items() if (v != usual[k] if k in usual else k in stated)}

    @property
    def shunned(self) -> Shunned | None:
        """The hosts to avoid after crashes. Only the ledger's copy of a request has any."""
        return self._shunned

    def shunning(self, shunned: Shunned) -> Self:
        clone = self.model_copy()
        clone._shunned = shunned if shunned.hosts else None
        return clone

    @property
    def overdraws(self) -> bool:
        """Whether `power_w` is what it was measured to draw, which is more than it declared."""
        return self._overdraws

    def drawing(self, measured_w: float | None) -> Self:
        """Return the request as it is booked, given what a point was measured to draw."""
        if measured_w is None or measured_w <= (1 + POWER_TOLERANCE) * self.power_w:
            return self
        clone = self.model_copy(update={"power_w": measured_w})
        clone._overdraws = True
        return clone

    @property
    def code(self) -> bytes | None:
        """The program's bytes. A request carries them only on its way to the store."""
        return self._code

    def with_code(self, code: bytes | None) -> Self:
        named = {} if code is None else {"program": hashlib.sha256(code).hexdigest()}
        clone = self.model_copy(update=named)
        clone._code = code
        return clone

    @model_validator(mode="before")
    @classmethod
    def _fill_for_period(cls, data: Any) -> Any:
        """It runs after the validator below, so a typed period is in seconds by now."""
        match data:
            case {"period_s": int(period_s) | float(period_s)} if 1 <= period_s <= MAX_DURATION_S:
                sensor = data.get("sensor")
                return sampler_defaults(period_s, None if sensor is None else str(sensor)) | data
        return data

    @model_validator(mode="before")
    @classmethod
    def _read_typed_durations(cls, data: Any) -> Any:
        for name in TYPED_DURATIONS:
            if not isinstance(data, dict) or name not in data:
                continue
            if f"{name}_s" in data:
                raise ValueError(f"give {name} or {name}_s, not both")
            rest = {key: value for key, value in data.items() if key != name}
            try:
                typed = str(data[name])
                if name in ("every", "period"):
                    typed = _FREQUENCIES.get(typed.strip().casefold(), typed)
                data = rest | {f"{name}_s": parse_duration(typed)}
            except ValueError as error:
                is_number = isinstance(data[name], int | float)
                hint = f"; a number of seconds goes under {name}_s" if is_number else ""
                raise ValueError(f"{name}: {error}{hint}") from None
        return data

    @model_validator(mode="before")
    @classmethod
    def _read_typed_start(cls, data: Any, info: ValidationInfo) -> Any:
        """Resolve a typed start here, where the zone and date of whoever typed it are known."""
        if not isinstance(data, dict) or (typed := data.get("start")) is None:
            return data
        zone, is_remote = data.get("zone"), info.context == REMOTE
        if not isinstance(zone, str | None):
            return data
        try:
            start = parse_moment(typed, zone, is_remote=is_remote)
            if zone is None and (data.get("every") or data.get("every_s")):
                is_local = not (is_remote or has_own_zone(typed))
                zone = local_zone_name() if is_local else getattr(start.tzinfo, "key", None)
        except ValueError as error:
            raise ValueError(f"start: {error}") from None
        fixed = timezone(start.utcoffset() or timedelta())
        return data | {"start": start.astimezone(fixed), "zone": zone}

    @model_validator(mode="before")
    @classmethod
    def _once_needs_no_period(cls, data: Any) -> Any:
        if not isinstance(data, dict) or data.get("times") != 1:
            return data
        return {key: value for key, value in data.items() if key not in ("every", "every_s")}

    @field_validator("zone")
    @classmethod
    def _zone_exists(cls, name: str | None) -> str | None:
        return name if name is None else zone_named(name).key

    @model_validator(mode="after")
    def _has_points(self) -> Self:
        if not (self.points or self.all_nodes):
            if "points" in self.model_fields_set:
                raise ValueError("points: must not be empty")
            raise ValueError("the key 'points' is missing; or ask for all_nodes = true")
        return self

    @model_validator(mode="after")
    def _period_makes_sense(self) -> Self:
        if self.period_s is None:
            return self
        if self.rate_bps < (least_bps := reading_bps(self.period_s, self.sensor)):
            raise ValueError(
                f"rate_bps: this period takes {least_bps:g}; leave rate_bps out, and it follows"
            )
        if self.max_silence_s is not None and self.max_silence_s <= self.period_s:
            raise ValueError("max_silence_s: must be longer than the period")
        return self

    @model_validator(mode="after")
    def _runs_make_sense(self) -> Self:
        if self.start is not None and self.start_in_s is not None:
            raise ValueError("give start or start_in_s, not both")
        if self.every_s is None and self.times > 1:
            raise ValueError("times needs every, such as every = '1 day'")
        if self.every_s is not None and self.times == 1:
            raise ValueError(
                "every needs times, the number of runs; between readings, it is period"
            )
        if self.every_s is not None and self.every_s < self.duration_s:
            raise ValueError("every is shorter than the duration, so its runs would overlap")
        if self.times * len(self.points) > MAX_POINT_RUNS:
            raise ValueError(f"times by the number of points may be {MAX_POINT_RUNS:,} at most")
        return self


class Arrival(Request):
    """A request in a workload."""

    arrival_s: Amount

    def request(self) -> Request:
        return Request(**self.model_dump(exclude={"arrival_s"})).with_code(self.code)
