"""What the service remembers about leases, beyond their budgets."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from controller.admission.quota import Outlook
from controller.admission.snapshot import NamedPlan
from controller.model.lease import Lease
from controller.model.network import Network
from controller.model.request import Request, Shunned
from controller.views import LeaseState
from node_agent.protocol.messages import Handover

OPERATOR = "operator"  # the tenant that the operator's token stands for


class StoredRun(NamedTuple):
    number: int
    start_s: float
    end_s: float
    plans: Sequence[NamedPlan]


class Checked(NamedTuple):
    """What the ledger held of a lease when its record was last found to agree."""

    network: Network
    runs: list[Lease]
    outlook: Outlook  # it stays true until the lease begins


@dataclass(eq=False)
class LeaseRecord:
    request: Request
    first_task: int  # point k is task `first_task + k`
    end_s: float  # of its present or next run; with none, when it gives up waiting
    hosts: tuple[str | None, ...]  # on which it is to run now
    state: LeaseState = LeaseState.DEPLOYING
    reason: str = ""
    interrupted: bool = False  # a point was lost with its host at some time
    tenant: str = OPERATOR
    duration_s: float = 0.0  # of a run, with extensions; 0 until it is admitted
    revision: int = 1  # up with each update that restarts its points, and with each later run
    unused_s: float = 0.0  # the time that it had left when it was cut short
    crashed_on: dict[int, list[str]] = field(default_factory=dict)  # by point
    left_out: frozenset[int] = frozenset()
    # Its hosts, and former ones that may hold output: each with the `lineage` of the agent that
    # ran a point, or 0 before any did.
    senders: dict[str, int] = field(default_factory=dict)
    placed: frozenset[tuple[int, str]] = frozenset()  # each point with each host that it has had
    # Its runs that have not ended. Empty if `hosts` and `end_s` say it all.
    plan: list[StoredRun] = field(default_factory=list)
    extended_s: float = 0.0  # by which its past runs were, together
    gives_up_s: float | None = None  # while it waits in the queue
    keep_alive_s: float | None = None  # it lapses if its holder is silent for this long
    # The rest is not stored: after a restart, the nodes' reports and the ledger tell it again.
    checked: Checked | None = None
    kept_alive_at: float | None = None  # by the real clock
    paused_at_s: float = 0.0  # when its last run ended, if another follows
    at_risk: str = ""
    was_running: bool = False  # when the controller last stopped
    has_shrunk: bool = False  # an update has lowered its memory or CPU
    explained: tuple[object, float] = (None, 0)  # on what grounds it is degraded, and as of when
    ran: set[int] = field(default_factory=set)  # points that a host has been heard to run
    finished: set[int] = field(default_factory=set)  # points confirmed to their end
    handovers: dict[int, Handover] = field(default_factory=dict)  # by point, while it moves
    partings: dict[int, Handover] = field(default_factory=dict)  # by point, from a host that left

    @property
    def id(self) -> str:
        return self.request.id

    @property
    def run(self) -> int:
        """The present or next one, from 0."""
        return self.plan[0].number if self.plan else 0

    @property
    def granted_s(self) -> float:
        """Of all its runs together."""
        return (
            self.duration_s + self.extended_s + (self.request.times - 1) * self.request.duration_s
        )

    @property
    def is_ahead(self) -> bool:
        return self.state is LeaseState.QUEUED

    @property
    def is_waiting(self) -> bool:
        return self.is_ahead and self.gives_up_s is not None

    @property
    def is_reserved(self) -> bool:
        return self.is_ahead and self.gives_up_s is None

    @property
    def has_begun(self) -> bool:
        return not self.is_ahead or self.run > 0

    @property
    def placeable(self) -> Request:
        """The request, kept off the hosts on which it has crashed."""
        return self.request.shunning(Shunned(self.crashed_on, self.left_out))

    @property
    def awaited(self) -> list[str]:
        return sorted(self.senders.keys() - (self.hosts if self.state.holds_resources else ()))

    @property
    def tasks(self) -> range:
        return range(self.first_task, self.first_task + len(self.hosts))


class OpenLeases:
    """The leases that are not final yet, by id and by task."""

    def __init__(self, records: Iterable[LeaseRecord] = ()) -> None:
        self.by_id: dict[str, LeaseRecord] = {}
        self.by_task: dict[int, LeaseRecord] = {}
        for record in records:
            self.add(record)

    def __iter__(self) -> Iterator[LeaseRecord]:
        return iter(list(self.by_id.values()))

    def add(self, record: LeaseRecord) -> None:
        self.by_id[record.id] = record
        self.by_task.update(dict.fromkeys(record.tasks, record))

    def discard(self, record: LeaseRecord) -> None:
        del self.by_id[record.id]
        for task in record.tasks:
            del self.by_task[task]
