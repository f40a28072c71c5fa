"""The controller's view of the nodes: each one's last report, and its presence."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from controller.events import EventLog
from controller.service.nodes.presence import MISSED_BEATS, Asleep, Lost, Presence, Up
from node_agent.clock import Clock
from node_agent.protocol.capabilities import NONE, Capability
from node_agent.protocol.limits import HEARTBEAT_S
from node_agent.protocol.messages import Heartbeat, Readiness, Transfer

_FLAP_MEMORY_BEATS = 120  # an outage counts against a node for this many periods
_LONGEST_PROBATION_BEATS = 60
_ERRORS_KEPT, _LONGEST_ERROR = 5, 300

log = EventLog(__name__)


class Stock(NamedTuple):
    """A node's part of the `Inventory`, as of its last heartbeat."""

    packages: int  # the tag of their list
    unreadable: tuple[str, ...]
    is_outdated: bool


@dataclass(eq=False)
class Member:
    """What the controller knows of one node."""

    id: str
    report: Heartbeat | None = None
    # `LastKnown` stores these nine, so they survive a restart of the controller.
    boot: int = 0  # of the agent that counts as this node
    start: int = 0  # as in a heartbeat: a boot that stays the same through sleeps
    check_in_s: float = 0.0  # of its last order to go down, unless it has been lost since
    board: int = 0  # its `board_tag`, once it has reported one
    version: str | None = None
    errors: dict[str, float] = field(default_factory=dict)  # each with its latest Unix time
    errors_told: int | None = None  # this boot's count, as of its last `About`
    seen_before: float | None = None  # in Unix time, by an earlier run
    stock: Stock | None = None
    has_left: bool = False  # by its MQTT will or a shutdown notice, with nothing heard since
    has_twin: bool = False  # a second agent claims to be this node
    # Boots that have long run beside its own. They are other boards, even with no serial number.
    copies: deque[int] = field(default_factory=lambda: deque(maxlen=8))
    other_board: str = ""  # describes a board that answers in its name while it is offline
    presence: Presence = field(default_factory=Lost)
    changed_at: float = 0.0  # when it last came or went
    booted_at: float = 0.0
    woke_at: float = -math.inf  # when it last came from a sleep, if it has since its `start`
    heard_at: float = 0.0
    alive_at: float = 0.0  # its last sign of life, of any kind
    excused_at: float = 0.0  # until when it could not have been heard
    expected_period_s: float = HEARTBEAT_S  # until it reports its own
    least_period_s: float = 0.0  # by which its silence is judged, if its own is shorter
    outages: deque[float] = field(default_factory=lambda: deque(maxlen=8))  # when each began
    trusted_at: float = 0.0  # a node that keeps failing stays out of service until then
    former_boots: deque[int] = field(default_factory=lambda: deque(maxlen=16))
    # The end of each task as this boot acknowledged it, in site time.
    deadlines: dict[int, float] = field(default_factory=dict)
    revisions: dict[int, int] = field(default_factory=dict)  # of each task, where it is known
    capabilities: Capability = NONE  # as of its last heartbeat, like the next two
    readiness: Readiness | None = None  # None while it is in doubt
    wake_s: float = 0.0
    is_unencrypted: bool = False  # it is on the radio, and its last heartbeat came in the clear
    kernel: int = 0  # the `kernel_tag` of that boot of its agent
    # Tasks whose deploy was given up unanswered. Until its next answer, the node may run them.
    doubtful: set[int] = field(default_factory=set)
    # By SHA-256: how far a program has come, or None once the node has all of it.
    programs: dict[str, Transfer | None] = field(default_factory=dict)

    @property
    def online(self) -> bool:
        return not isinstance(self.presence, Lost)

    @property
    def is_up(self) -> bool:
        return isinstance(self.presence, Up)

    @property
    def is_checking_in(self) -> bool:
        return isinstance(self.presence, Up) and self.presence.is_checking_in

    @property
    def allowed_silence_s(self) -> float:
        return MISSED_BEATS * max(self.period_s, self.least_period_s)

    @property
    def is_known_as_outdated(self) -> bool:
        """Whether its agent was of an earlier release when it was last heard, in any run."""
        return self.stock is not None and self.stock.is_outdated

    @property
    def is_asleep(self) -> bool:
        return isinstance(self.presence, Asleep)

    @property
    def missed_check_ins(self) -> int:
        return self.presence.missed if isinstance(self.presence, Asleep) else 0

    def can(self, capability: Capability) -> bool:
        """Whether the agent supports it, and on the radio its bridge too."""
        return capability in self.capabilities

    def cannot_read(self, sensor: str | None) -> bool:
        return self.stock is not None and sensor in self.stock.unreadable

    def note_error(self, text: str, at: float) -> None:
        known = self.errors | {text[:_LONGEST_ERROR]: at}
        self.errors = dict(sorted(known.items(), key=lambda error: error[1])[-_ERRORS_KEPT:])

    def has_program(self, digest: str | None) -> bool:
        return digest is None or (digest in self.programs and self.programs[digest] is None)

    def transfer_of(self, digest: str | None) -> Transfer | None:
        """The progress of a program's download to this node, if one is under way."""
        return self.programs.get(digest or "")

    def is_behind(self, task: int, revision: int) -> bool:
        """Whether the node is known to have another revision of the task."""
        return self.revisions.get(task, revision) != revision

    @property
    def period_s(self) -> float:
        if self.report is None:
            return self.expected_period_s
        return min(max(self.report.period_s, 0.05), 3600)

    @property
    def incarnation(self) -> int:
        """The agent's incarnation: it stays the same through restarts that find the saved state."""
        return (self.report.origin or self.report.boot) if self.report else 0

    @property
    def running(self) -> tuple[int, ...]:
        return self.report.running if self.report else ()

    @property
    def tasks(self) -> tuple[int, ...]:
        return self.report.running + self.report.held if self.report else ()


@dataclass(frozen=True)
class News:
    """How a report differs from the one before."""

    rebooted: bool  # or heard for the first time
    returned: bool  # it was not up
    tasks: frozenset[int]  # that started, stopped or went
    vanished: frozenset[int]  # that ran, and went within the same boot


class Fleet:
    def __init__(self, ids: Iterable[str], clock: Clock) -> None:
        self.members: dict[str, Member] = {}
        self.absent: set[str] = set()  # offline, or late for a check-in
        self._clock = clock
        self.enrol(ids)
        self.changes = 0  # times that a node came or went
        self._holders: defaultdict[int, list[Member]] = defaultdict(list)
        self._asleep: dict[Member, Asleep] = {}
        self._ready_times_s: dict[str, float] | None = None

    def enrol(self, ids: Iterable[str]) -> None:
        for name in ids:
            if name not in self.members:
                self.members[name] = Member(name, changed_at=self._clock.time())
                self.absent.add(name)

    def is_complete(self) -> bool:
        """Whether all nodes are online. A counter rules most calls out, to spare them a scan."""
        members = self.members.values()
        return self.changes >= len(members) and all(member.online for member in members)

    def site_time_s(self, member: Member) -> float | None:
        """The lease clock as the node keeps it, from the time in its last deploy."""
        if member.report is None or member.report.site_s is None:
            return None
        return member.report.site_s + self._clock.time() - member.heard_at

    def holders(self, task: int) -> list[Member]:
        """The nodes that are up, and run or hold a task."""
        return [member for member in self._holders.get(task, ()) if member.is_up]

    def sleepers(self) -> list[tuple[Member, Asleep]]:
        return list(self._asleep.items())

    def ready_times_s(self) -> dict[str, float]:
        """From when each sleeping node can serve, by id."""
        if self._ready_times_s is None:
            self._ready_times_s = {member.id: each.ready_s for member, each in self._asleep.items()}
        return self._ready_times_s

    def hear(self, member: Member, report: Heartbeat, *, is_leaving: bool = False) -> News | None:
        """Take a node's report, and return what changed. None if a newer one has arrived.

        `is_leaving` if the report may be the last before a sleep, and so is no sign of a wake.
        """
        last, was_online, was_up = member.report, member.online, member.is_up
        rebooted = last is None or last.boot != report.boot
        if last is not None and not rebooted and was_online and report.beat <= last.beat:
            return None

        tasks_before, running_before = set(member.tasks), set(member.running)
        member.report, member.heard_at, member.has_left = report, self._clock.time(), False
        if rebooted:
            self._take_boot(member, report, is_first=last is None)
        if not (was_up or (is_leaving and was_online and not rebooted)):
            self._set_up(member)
        if report.awake and isinstance(member.presence, Up):
            member.presence.is_checking_in = False
        self.note_life(member, report.boot)
        tasks = set(member.tasks)
        self._index(member, tasks - tasks_before, tasks_before - tasks)

        changed = (tasks ^ tasks_before) | (running_before ^ set(report.running))
        return News(
            rebooted,
            returned=not was_up,
            tasks=frozenset(changed | tasks if rebooted or not was_up else changed),
            vanished=frozenset(() if rebooted else running_before - tasks),
        )

    def note_life(self, member: Member, boot: int) -> None:
        """Restart the node's offline timer. Samples count too, as heartbeats may be lost."""
        if member.online and member.report and member.report.boot == boot:
            member.alive_at = self._clock.time()
            if isinstance(member.presence, Up):
                member.presence.silent_at = member.alive_at + member.allowed_silence_s

    def excuse(self, member: Member) -> None:
        """Restart the offline timer of a node that has been told to be silent."""
        member.excused_at = now = self._clock.time()
        if isinstance(member.presence, Up):
            member.presence.silent_at = now + member.allowed_silence_s

    def set_least_period(self, member: Member, period_s: float) -> None:
        """Judge the node's silence by this period, if its own is shorter."""
        before_s, member.least_period_s = member.allowed_silence_s, period_s
        if member.allowed_silence_s > before_s and isinstance(up := member.presence, Up):
            up.silent_at = max(up.silent_at, member.alive_at + member.allowed_silence_s)

    def suspect(self, member: Member) -> None:
        """Take the node's MQTT will. It goes offline unless it is heard within one period."""
        member.has_left = True
        if isinstance(up := member.presence, Up):
            up.silent_at = min(up.silent_at, self._clock.time() + member.period_s)

    def excuse_silence(self) -> None:
        """Restart all offline timers, after a time in which the controller could not listen."""
        now = self._clock.time()
        for member in self.members.values():
            if isinstance(member.presence, Up):
                member.presence.silent_at = now + member.allowed_silence_s
            elif not member.online:
                member.changed_at = now

    def mark_silent(self) -> None:
        """Mark the nodes whose timers have expired as offline."""
        now = self._clock.time()
        for member in self.members.values():
            if isinstance(member.presence, Up) and member.presence.silent_at <= now:
                self.lose(member)

    def lose(self, member: Member, **why: str) -> None:
        self._set(member, Lost())
        member.check_in_s = 0
        member.outages.append(member.changed_at)
        log.warning("node.offline", node=member.id, **why)

    def set_asleep(self, member: Member, asleep: Asleep) -> None:
        self._set(member, asleep)
        member.check_in_s = asleep.schedule.period_s

    def _set(self, member: Member, presence: Presence) -> None:
        before = member.online, member.missed_check_ins
        member.presence = presence
        if self._asleep.pop(member, None) or isinstance(presence, Asleep):
            self._ready_times_s = None
        if isinstance(presence, Asleep):
            self._asleep[member] = presence
        if (member.online, member.missed_check_ins) != before:
            self.changes += 1
            is_absent = member.missed_check_ins or not member.online
            (self.absent.add if is_absent else self.absent.discard)(member.id)
            member.changed_at = self._clock.time()

    def _set_up(self, member: Member) -> None:
        was_online, has_missed = member.online, member.missed_check_ins
        self._set(member, Up(math.inf, is_checking_in=was_online and not has_missed))
        if not was_online:
            member.trusted_at = member.changed_at + self._probation_s(member)
        if was_online and not has_missed:
            log.debug("node.checked_in", node=member.id)
        else:
            log.info("node.online", node=member.id)

    def _take_boot(self, member: Member, report: Heartbeat, *, is_first: bool) -> None:
        """Forget what a new agent cannot know. One that has only slept is the same software."""
        has_slept, is_new = report.start == member.start, member.boot != report.boot
        member.booted_at = self._clock.time()
        member.woke_at = member.booted_at if report.slept_since else -math.inf
        member.deadlines.clear()
        member.revisions.clear()
        if is_new:
            member.former_boots.extend(filter(None, [member.boot]))
            member.errors_told = 0 if has_slept and member.version else None
        if is_new and not has_slept:
            member.version = None
            member.programs.clear()
            if not is_first:
                what = "agent" if report.kernel == member.kernel else "board"
                is_known = report.kernel and member.kernel
                log.warning("node.rebooted", node=member.id, what=what if is_known else "unknown")
        member.boot, member.start, member.kernel = report.boot, report.start, report.kernel

    def _probation_s(self, member: Member) -> float:
        """How long a flapping node stays out of service: 0 after one outage, then doubling."""
        since = self._clock.time() - _FLAP_MEMORY_BEATS * member.period_s
        recent = sum(began >= since for began in member.outages)
        return member.period_s * min(2 << recent, _LONGEST_PROBATION_BEATS) if recent > 1 else 0

    def _index(self, member: Member, added: set[int], removed: set[int]) -> None:
        for task in added:
            self._holders[task].append(member)
        for task in removed:
            member.deadlines.pop(task, None)
            member.revisions.pop(task, None)
            self._holders[task].remove(member)
            if not self._holders[task]:
                del self._holders[task]
