"""What the HTTP API answers, shared by the server and its client."""

import base64
from datetime import datetime
from enum import StrEnum
from typing import Annotated, Literal

from pydantic import AwareDatetime, BaseModel, Field

from controller.model.fields import Amount, Flag, Name, Positive, Record


class LeaseState(StrEnum):
    QUEUED = "queued"  # not running yet: in the queue, or reserved
    DEPLOYING = "deploying"  # a host has yet to confirm
    RUNNING = "running"
    DEGRADED = "degraded"  # a point has no host, or its samples fall behind
    ENDING = "ending"  # time is up, and a host has yet to confirm
    COMPLETED = "completed"  # every point was confirmed to its end
    EXPIRED = "expired"  # time ran out without that confirmation
    CANCELLED = "cancelled"
    FAILED = "failed"  # its program kept crashing; an update starts it again

    @property
    def holds_resources(self) -> bool:
        return self in (self.DEPLOYING, self.RUNNING, self.DEGRADED)

    @property
    def is_final(self) -> bool:
        return not self.holds_resources and self not in (self.QUEUED, self.ENDING)


class DataTotals(BaseModel):
    stored: int = 0
    dropped: int = 0  # lines over the granted rate, too long, or cut off by the program's end
    lost: int = 0  # to a node's full buffer, or known to be lost in an unclean shutdown
    pruned: int = 0  # to the retention limit, or to a short disk
    last_error: str = ""
    altered: int = 0  # samples in which an agent that sends only text may have replaced bytes
    cuts: int = 0  # losses of unknown size: a host's unclean shutdown, or a restored backup
    files: int = 0
    lost_files: int = 0
    pruned_files: int = 0
    lost_lines: int = 0  # of the log
    missed: int = 0  # periods in which the sampler's sensor gave no reading

    def losses(self) -> list[str]:
        """Return each kind of loss of samples and files, with its count."""
        counts = {
            "lines dropped, being over rate_bps, too long or unfinished": self.dropped,
            "samples lost to a node's full buffer, or to its crash": self.lost,
            "old samples deleted, for the retention limit or for room on the disk": self.pruned,
            "samples with U+FFFD, perhaps for other bytes, from old agents": self.altered,
            "unclean shutdowns of a host, and restored backups": self.cuts,
            "readings missed, since the sensor failed": self.missed,
            "files dropped": self.lost_files,
            "old files deleted, for the retention limit or for room on the disk": self.pruned_files,
        }
        return [f"{what}: {count:,}" for what, count in counts.items() if count]


class SampleView(BaseModel):
    time: datetime  # by the controller's clock
    point: int
    number: int
    node: str
    value: str
    # Only for a line that is not UTF-8, whose `value` has U+FFFD for the bytes that are not.
    value_base64: str | None = Field(None, exclude_if=lambda text: text is None)

    @property
    def raw(self) -> bytes:
        """The sample's bytes, exactly as they were sent."""
        return base64.b64decode(self.value_base64) if self.value_base64 else self.value.encode()


LogSource = Literal["program", "agent", "controller"]


class LogLine(BaseModel):
    time: datetime
    point: int
    node: str | None
    source: LogSource
    text: str
    skipped: int = 0  # lines that were left out before it


class FileView(BaseModel):
    id: int
    time: datetime  # when the program handed it in
    point: int
    node: str
    name: str  # as the program gave it, so never use it as a path
    size: int
    sha256: str


class OfPeriod(BaseModel):
    """An answer that gives back its `since` and `until`, which earlier releases ignored."""

    since: datetime | None = None
    until: datetime | None = None


class Page(OfPeriod):
    cursor: int  # pass it as `after` for the next page
    state: LeaseState
    totals: DataTotals
    complete: bool = False  # the lease has ended, and no node has more to deliver
    awaited: list[str] = []  # former hosts that may have more
    offline: list[str] = []  # those of them that are offline


class DataPage(Page):
    samples: list[SampleView]


class Overview(OfPeriod):
    samples: list[SampleView]  # of one point, in the order of their times
    step: int  # one of every so many is given; 1 if all are


class LogPage(Page):
    lines: list[LogLine]


class FilePage(Page):
    files: list[FileView]


class HandoverView(BaseModel):
    point: int
    source: str
    target: str
    at: datetime
    in_s: float


class LeaseView(BaseModel):
    id: str
    tenant: str
    state: LeaseState
    points: list[tuple[float, float]]
    hosts: list[str | None]
    duration_s: float  # as granted, with extensions
    remaining_s: float  # of the lease, or in the queue
    reason: str = ""
    data: DataTotals
    revision: int = 1  # up with each update that restarts its points, and with each later run
    last_sample_at: list[datetime | None] = []  # for each point; a file counts too
    last_sample_age_s: list[float | None] = []
    done: list[int] = []  # points whose program has exited with 0
    left_out: list[int] = []  # points whose program kept crashing
    last_error_age_s: float | None = None  # of `data.last_error`; None if release 0.1 stored it
    named: list[str | None] = []  # for each point, the node that it asks for
    reserved: bool = False  # it is admitted, and `queued` until its next run starts
    starts_at: datetime | None = None  # of that run, or of its place in the queue
    starts_in_s: float | None = None
    ends_in_s: float | None = None  # until its last run ends, if it has a place
    run: int = 1  # the present or next one
    times: int = 1
    handovers: list[HandoverView] = []  # that are planned for this run
    at_risk: str = ""  # why some of what is booked may not be served
    keep_alive_s: float | None = None  # it is cancelled if no keep-alive comes for this long
    # Points that give no data now, and are being retried: for their sensor, or their program.
    unreadable: list[int] = []
    crashing: list[int] = []
    rolled_back: str = ""  # why its last update was undone

    def caveats(self) -> list[str]:
        """Return what a reader of its samples and files should know."""
        data, found = self.data, self.data.losses()
        if self.reason:
            found.append(f"{self.id} is {self.state}: {self.reason}")
        if not (data.stored or data.files or found) and (self.done or self.state.is_final):
            found.append(f"{self.id} has given no sample or file")
        return found


HoldCause = Literal["drained", "flapping", "returning", "refusal", "board", "maintenance", "sensor"]


class HoldView(BaseModel):
    """Something that keeps a node from new points."""

    cause: str  # a `HoldCause`, of this release or a later one
    text: str
    ends: str  # how it ends, in words
    until: datetime | None = None  # None if it is not a matter of time
    remaining_s: float | None = None
    request: str | None = None  # if it holds for one lease only
    sensor: str | None = None  # if it holds only for the requests that name this sensor


class NodeError(BaseModel):
    time: datetime
    age_s: float
    text: str


class BatteryReading(BaseModel):
    joules: float
    time: datetime
    age_s: float


class NodeView(BaseModel):
    id: str
    x: float
    y: float
    online: bool
    awake: bool
    drained: bool
    sink: bool
    link: str = "mqtt"
    parent: str | None
    hops: int | None  # None while it has no route
    airtime: float | None  # the share that is taken on the link to its parent
    link_quality: float | None = None  # of that link, if measured: both delivery ratios multiplied
    battery_j: float | None  # as the node reports it
    ledger_j: float | None  # as the ledger estimates it
    capacity_j: float | None  # None on mains
    cpu_percent: float | None  # None while it is offline, like its memory
    memory_kb: int | None
    running: list[str]  # the request ids that the node itself reports
    guards: list[str]  # the sandbox features that confine programs there
    delivering: list[str] = []  # requests that it no longer runs, but still has output of
    sensors: list[str] = []
    tags: list[str] = []
    # What programs can import, with versions. None if it is unknown, or was not asked for.
    packages: dict[str, str] | None = None
    sensing_range_m: float = 0
    last_seen: datetime | None = None  # None if never
    last_seen_age_s: float | None = None
    agent_version: str | None = None
    encrypted: bool | None = None  # on the radio, once it has been heard
    holds: list[HoldView] = []
    notes: list[str] = []  # other current problems
    life_s: float | None = None  # until its reserve: through its bookings, then at its mean drain
    misses_service: bool = False  # it runs out before the service, even with no further lease
    last_reading: BatteryReading | None = None  # of the battery that it has now
    gauge_doubt: str = ""  # why its battery readings are not believed
    check_in_s: float | None = None  # None if it is not meant to go down
    asleep_until: datetime | None = None  # when it is due back; None unless it is down
    asleep_for_s: float | None = None  # the time until then; 0 once it is due
    missed_check_ins: int = 0  # in a row, while it still counts as online
    stays_up: str = ""  # why it does not go down, although it has `check_in_s`
    kept_up_until: datetime | None = None  # by the operator


class DrawView(BaseModel):
    """A board's own power in one state."""

    used_w: float  # by the ledger
    file_w: float
    measured_w: float | None = None  # by the node's own readings
    error_w: float | None = None  # one standard error of that


class NodeDetail(NodeView):
    free_memory_kb: float
    free_cpu_mips: float
    residual_j: float | None  # once every lease that it serves has ended
    reserve_j: float = 0
    idle: DrawView | None = None  # None on mains, like `sleep`
    sleep: DrawView | None = None
    history: list[tuple[float, float]]  # seconds from now, and the ledger's joules
    errors: list[NodeError] = []  # its last ones, oldest first; only for the operator


class SeasonView(BaseModel):
    started_at: datetime
    service_at: datetime | None = None  # when the batteries are next changed
    service_in_s: float | None = None  # below 0 once that has passed


class DiskView(BaseModel):
    free_bytes: int = 0
    used_bytes: int = 0  # by the database
    trouble: str = ""  # a sentence, or empty while all is well


class Status(BaseModel):
    site: str
    caller: str  # whose token asked; every operator's is "operator"
    token_name: str = ""  # as events give it under `by`
    strategy: str
    broker_connected: bool
    surveying: bool = False  # the radio mesh is measuring its links at a quick pace
    channel: int | None = None  # of the radio mesh, if there is one
    channel_choice: str = ""  # how far the mesh is with choosing it, as a sentence
    bridge_faults: list[str] = []
    site_fault: str = ""  # why the edited site file is not in force; only for the operator
    disk: DiskView = DiskView()
    season: SeasonView | None = None
    nodes: list[NodeView]
    applications: list[LeaseView]


LinkState = Literal["measured", "file", "doubted", "offline"]


class LinkView(BaseModel):
    src: str
    dst: str
    pdr: float  # the share of frames that arrive
    state: LinkState


class LinkList(BaseModel):
    surveying: bool
    links: list[LinkView]
    channel: int | None = None


class MoveView(BaseModel):
    request: str | None  # None for another tenant's
    point: int
    source: str | None
    target: str | None


class EnergyView(BaseModel):
    node: str
    cost_j: float  # negative where a move relieves it
    left_j: float  # once every lease that it serves has ended


class Obstacle(BaseModel):
    budget: str
    node: str  # the host, a relay, or the sender of a link
    amount: float  # that is lacking
    text: str


class BlockedHost(BaseModel):
    node: str
    obstacles: list[Obstacle]


MAX_POINTS_EXPLAINED = 50


class BlockedPoint(BaseModel):
    point: int
    position: tuple[float, float]
    hosts: list[BlockedHost]  # every node that covers it
    text: str = ""


class Suggestions(BaseModel):
    """Changes to a rejected request, each of which alone gets it admitted."""

    start_in_s: float | None = None
    duration_s: float | None = None
    rate_bps: float | None = None
    start: datetime | None = None  # the same as `start_in_s`
    extra_s: float | None = None  # a shorter extension


REQUEUED = "updated"


class Outcome(BaseModel):
    id: str
    admitted: bool
    state: LeaseState | None = None  # None after a rejection, and in a plan
    repeated: bool = False  # the same request was submitted before, and nothing has changed
    strategy: str = ""
    decision_ms: float = 0
    fallback: str = ""
    hosts: list[str | None] = []
    routes: list[list[str]] = []  # for each point, from its host to the sink
    moves: list[MoveView] = []
    woken: list[str] = []
    waits_for: list[str] = []  # the sleeping nodes at whose check-in it starts
    warning: str = ""  # why an admitted lease may start late
    skipped: list[str] = []  # for `all_nodes`: each node that gets no point, and why
    energy: list[EnergyView] = []
    reason: str = ""
    blocked: list[BlockedPoint] = []
    hint: str = ""  # the cause behind `blocked`, and what to do; `reason` ends with it too
    refused_run: int | None = None  # the first run of a repeat that does not fit, from 1
    refused_run_at: datetime | None = None
    suggestions: Suggestions = Suggestions()
    starts_at: datetime | None = None  # of a reservation, or of a place in the queue
    starts_in_s: float | None = None
    runs: list[datetime] = []  # of a repeat, each start
    handovers: list[HandoverView] = []  # that are planned for the first run

    @property
    def is_requeued(self) -> bool:
        """Whether an update has replaced a request that waits in the queue."""
        return self.state is LeaseState.QUEUED and self.reason == REQUEUED


class NodeChange(BaseModel):
    node: NodeView
    moves: list[MoveView]
    at_risk: list[str] = []  # leases that it has put at risk
    cut_off: list[str] = []  # other nodes that it has left without a route


BookingKind = Literal["running", "reserved", "queued", "maintenance"]


class BookingView(BaseModel):
    kind: str  # a `BookingKind`, of this release or a later one
    start: datetime  # now, for what runs
    end: datetime
    request: str | None = None  # None for another tenant's, and for maintenance
    tenant: str | None = None
    point: int | None = None
    exclusive: bool = False
    run: int | None = None  # of a repeat, from 1
    at_risk: str = ""  # why this run may not be served


class NodeCalendar(BaseModel):
    id: str
    bookings: list[BookingView]  # by start
    capacity_j: float | None  # None on mains
    reserve_j: float = 0
    charge: list[tuple[datetime, float]] = []  # projected joules, with straight lines between
    empty_at: datetime | None = None  # when it reaches its reserve with no further lease, if ever
    misses_service: bool = False  # that is before the next service


class MaintenanceView(BaseModel):
    id: int
    nodes: list[str]
    start: datetime
    end: datetime
    note: str = ""
    affected: list[str] = []  # the caller's leases that have found no way around it


class Calendar(BaseModel):
    start: datetime  # now
    end: datetime
    nodes: list[NodeCalendar]
    maintenance: list[MaintenanceView]  # all that has not ended, even if it starts after `end`
    season: SeasonView
    at_risk: dict[str, str] = {}  # the caller's, with the cause; one with no host is on no node


class NewMaintenance(Record):
    """A maintenance window to book. With no start, it begins now."""

    nodes: Annotated[list[Name], Field(min_length=1)]
    duration_s: Positive
    start: AwareDatetime | None = None
    note: Annotated[str, Field(max_length=200)] = ""  # tenants see it too


class NewSeason(Record):
    """A season to start. With no service date, the site's `service_interval_h` counts from now."""

    batteries: list[Name] | None = None  # the nodes that have new ones; None is all
    service_at: AwareDatetime | None = None
    service_in_s: Positive | None = None
    reset_quotas: Flag = False


class SeasonChange(BaseModel):
    season: SeasonView
    batteries: list[str]  # that now count as full
    quotas_reset: bool


MAX_KEEP_UP_S = 30 * 86_400


class KeepUp(Record):
    """How long to keep a node up, counted from when it is up. 0 lets it go down again."""

    duration_s: Annotated[Amount, Field(le=MAX_KEEP_UP_S)]


class Extension(Record):
    extra_s: Positive


class Quota(Record):
    """A tenant's limits. None means no limit."""

    points: Annotated[int, Field(strict=True, ge=0, le=10**9)] | None = None  # at a time
    duration_s: Amount | None = None  # of one lease, with its extensions
    energy_j: Amount | None = None  # from batteries, in all


class NewTenant(Record):
    name: Name
    quota: Quota = Quota()
    operator: Flag = False  # a further operator, and not a tenant


class NewToken(BaseModel):
    name: str
    token: str


class TokenView(BaseModel):
    name: str
    operator: bool
    revoked: bool


class TenantView(OfPeriod):
    name: str
    revoked: bool
    quota: Quota
    points: int  # now
    used_j: float
    promised_j: float  # to its running leases
    point_hours: float  # like `used_j`, it is for the period, if one was asked for
    known_since: datetime | None = None  # set if usage before that cannot be split by period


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
    # The name of the token that caused it.
    by: str | None = Field(None, exclude_if=lambda name: name is None)


PAGE_EVENTS = 1000


class EventPage(OfPeriod):
    events: list[EventView]
    cursor: int  # pass it as `after` for the next page
    known_since: datetime | None = None  # set once older events have been deleted
