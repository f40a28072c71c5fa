"""What the HTTP API answers, shared by the server and its client."""

from datetime import datetime
from enum import StrEnum

from pydantic import BaseModel


class LeaseState(StrEnum):
    DEPLOYING = "deploying"  # a host has yet to confirm
    RUNNING = "running"
    DEGRADED = "degraded"  # a point has no host
    ENDING = "ending"  # time is up, and a host has yet to confirm
    COMPLETED = "completed"  # every point was confirmed to its end
    EXPIRED = "expired"  # time ran out without that confirmation
    CANCELLED = "cancelled"
    FAILED = "failed"  # its program kept crashing

    @property
    def holds_resources(self) -> bool:
        return self in (self.DEPLOYING, self.RUNNING, self.DEGRADED)

    @property
    def is_final(self) -> bool:
        return not self.holds_resources and self is not self.ENDING


class DataTotals(BaseModel):
    stored: int = 0
    dropped: int = 0  # lines over the granted rate, or too long
    lost: int = 0  # to a node's full buffer
    pruned: int = 0  # to the retention limit
    last_error: str = ""


class SampleView(BaseModel):
    time: datetime  # by the controller's clock
    point: int
    number: int
    node: str
    value: str


class DataPage(BaseModel):
    samples: list[SampleView]
    cursor: int  # pass it as `after` for the next page
    state: LeaseState
    totals: DataTotals


class LeaseView(BaseModel):
    id: str
    state: LeaseState
    points: list[tuple[float, float]]
    hosts: list[str | None]
    remaining_s: float
    reason: str = ""
    data: DataTotals


class NodeView(BaseModel):
    id: str
    online: bool
    awake: bool
    sink: bool
    parent: str | None
    hops: int | None  # None while it has no route
    battery_j: float | None  # as the node reports it
    ledger_j: float | None  # as the controller reckons it
    capacity_j: float | None  # None on mains
    cpu_percent: float | None
    memory_kb: int | None
    running: list[str]  # the request ids that the node itself reports
    guards: list[str]  # what holds programs in there


class Status(BaseModel):
    site: str
    strategy: str
    broker_connected: bool
    nodes: list[NodeView]
    applications: list[LeaseView]


class MoveView(BaseModel):
    request: str
    point: int
    source: str | None
    target: str | None


class Outcome(BaseModel):
    id: str
    admitted: bool
    strategy: str
    decision_ms: float
    hosts: list[str | None] = []
    moves: list[MoveView] = []
    woken: list[str] = []
    reason: str = ""
    fallback: str = ""


class Level(StrEnum):
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"

    @property
    def rank(self) -> int:
        return list(Level).index(self)


class EventView(BaseModel, extra="allow"):
    """An entry of the log. Its other fields are attributes too."""

    timestamp: datetime
    level: Level
    event: str
    request: str | None = None
    node: str | None = None


class EventPage(BaseModel):
    events: list[EventView]
    cursor: int  # pass it as `after` for the next page
