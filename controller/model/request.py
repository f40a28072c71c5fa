"""What a tenant asks for. Every default is the paper's figure for a visual application."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from controller.model.duration import parse_duration
from controller.model.fields import Amount, Coordinate, Name, Positive, Record

MAX_POINTS = 1000
MAX_DURATION_S = 10 * 365 * 86_400


def _pair(value: object) -> object:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("must be a pair [x, y]")
    return value


Point = Annotated[tuple[Coordinate, Coordinate], BeforeValidator(_pair)]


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

    @model_validator(mode="before")
    @classmethod
    def _read_typed_duration(cls, data: Any) -> Any:
        if not isinstance(data, dict) or "duration" not in data:
            return data
        if "duration_s" in data:
            raise ValueError("give duration or duration_s, not both")
        rest = {key: value for key, value in data.items() if key != "duration"}
        try:
            return rest | {"duration_s": parse_duration(str(data["duration"]))}
        except ValueError as error:
            raise ValueError(f"duration: {error}") from None


class Arrival(Request):
    """A request in a workload."""

    arrival_s: Amount

    def request(self) -> Request:
        return Request(**self.model_dump(exclude={"arrival_s"}))
