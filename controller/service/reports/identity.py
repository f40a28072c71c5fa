"""Which agent counts as a node, when more than one claims to be it.

A node is one boot of one agent. Every other agent is an outsider: it gets no work, whatever it
runs is stopped, and its output stays with it, unacknowledged.

| The outsider                 | As after                    | It takes the node's place       |
|------------------------------|-----------------------------|---------------------------------|
| is a newer boot              | a restart                   | once the last one fails a probe |
| lives beside the node's boot | an SD card was copied       | once the operator resumes it    |
| is on another board          | a swap of SD cards          | likewise                        |
| is no node of the site       | an older site file returned | never                           |
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from controller.events import EventLog
from controller.service.commands.deliveries import Deliveries
from controller.service.leases.bookings import Bookings
from controller.service.nodes.fleet import Fleet, Member
from controller.service.nodes.presence import MISSED_BEATS
from controller.service.output.lease_logs import LeaseNotes
from node_agent.clock import Clock
from node_agent.logs import Throttle
from node_agent.protocol import messages

# What a dead boot had under way arrives before the probe, and a living one's answer after it.
_PROBE_AFTER_S, _ANSWER_WITHIN_S = 0.5, 1.5
_OUTSIDERS_KEPT = 8  # for each node
_LONGEST_MEMORY_S = 600
_UNKNOWN = "the site file has no node of this id; compare `node` with it"
_TWIN = (
    "another agent already serves as this node, so one has a copy of the other's SD card; "
    "give this board its own files, or switch the other one off"
)

log = EventLog(__name__)


@dataclass
class _Outsider:
    report: messages.Heartbeat
    since: float
    heard_at: float
    probed_at: float | None = None
    is_twin: bool | None = None  # None while the probe is open
    is_told: bool = False  # to the log


class Identities:
    def __init__(
        self,
        bookings: Bookings,
        fleet: Fleet,
        deliveries: Deliveries,
        notes: LeaseNotes,
        clock: Clock,
        send: Callable[[str, messages.Downward], None],
        is_radio: Callable[[str], bool],
    ) -> None:
        self._bookings, self._fleet = bookings, fleet
        self._deliveries, self._notes = deliveries, notes
        self._clock, self._send, self._is_radio = clock, send, is_radio
        self._outsiders: dict[str, dict[int, _Outsider]] = {}  # by node and boot
        self._warnings = Throttle(log, clock.time)

    def admits_heartbeat(self, node: str, report: messages.Heartbeat) -> bool:
        member = self._fleet.members.get(node)
        if member and member.boot == report.boot:
            return True
        outsider = self._hear(node, report)
        if member is None:
            self._warnings.warning("node.unknown", node=node[:80])
        elif not (_is_other_board(member, report) or self._is_outranked(member, outsider)):
            del self._outsiders[node][report.boot]
            self._describe(member)
            return True
        else:
            self._describe(member)
        if self.refusal(node, report.boot):
            self._stop(node, report)
        return False

    def admits_ack(self, node: str, ack: messages.Ack) -> bool:
        """Whether it is from the node's agent. Other agents of that name answer commands too."""
        member = self._fleet.members.get(node)
        if member and member.report and member.boot == ack.report.boot:
            return True
        outsider = self._outsiders.get(node, {}).get(ack.report.boot)
        if outsider and not ack.error and ack.report.beat > outsider.report.beat:
            for task in sorted(set(outsider.report.running) - set(ack.report.running)):
                self._tell_of_stray(node, task)
            outsider.report = replace(ack.report, board=outsider.report.board)
            if self.refusal(node, ack.report.boot):
                self._stop(node, ack.report)
        return False

    def admits_batch(self, member: Member, batch: messages.Samples) -> bool:
        """Whether it is from the node's agent, or has its last boot's losses and usage."""
        if batch.boot == member.boot:
            return True
        has_news = batch.troubles or batch.usages
        is_news_only = has_news and not batch.has_output
        is_outsider = batch.boot in self._outsiders.get(member.id, {})
        return bool(is_news_only and member.report and not is_outsider)

    def refusal(self, node: str, boot: int) -> str | None:
        """Why this agent does not count as the node: empty if it does, None if that is open."""
        if (member := self._fleet.members.get(node)) is None:
            return _UNKNOWN
        if (outsider := self._outsiders.get(node, {}).get(boot)) is None:
            return "" if boot == member.boot else None
        if _is_other_board(member, outsider.report) and not member.online:
            return (
                f"{self._other_board(member, outsider.report)}; if this board stands at the "
                f"node's place, accept it with `vsn node resume {node}`"
            )
        return _TWIN if outsider.is_twin or _is_other_board(member, outsider.report) else None

    def tick(self) -> None:
        now = self._clock.time()
        for node, outsiders in list(self._outsiders.items()):
            member = self._fleet.members.get(node)
            for boot, each in list(outsiders.items()):
                memory_s = min(MISSED_BEATS * each.report.period_s, _LONGEST_MEMORY_S)
                if now - each.heard_at > memory_s:
                    del outsiders[boot]
                elif member and each.is_twin is None:
                    self._advance_probe(member, each)
            if member:
                self._describe(member)
            if not outsiders:
                del self._outsiders[node]

    def _hear(self, node: str, report: messages.Heartbeat) -> _Outsider:
        now, outsiders = self._clock.time(), self._outsiders.setdefault(node, {})
        outsider = outsiders.pop(report.boot, None) or _Outsider(report, now, now)
        outsider.report, outsider.heard_at = report, now
        outsiders[report.boot] = outsider
        if len(outsiders) > _OUTSIDERS_KEPT:
            del outsiders[next(iter(outsiders))]
        return outsider

    def _is_outranked(self, member: Member, outsider: _Outsider) -> bool:
        """Whether the node's own boot is alive, or may be."""
        if member.report is None:  # we have just started, and know its boot only from the disk
            is_recent = outsider.since - member.changed_at < _PROBE_AFTER_S + _ANSWER_WITHIN_S
            may_live = bool(member.boot) and is_recent and outsider.report.start != member.start
        else:
            may_live = member.online
        has_answered = outsider.probed_at is not None and member.alive_at > outsider.probed_at
        if may_live and (has_answered or outsider.report.boot in member.former_boots):
            outsider.is_twin = True
        if not may_live or outsider.is_twin is not None:
            return may_live and bool(outsider.is_twin)
        # A bridge talks to one boot at a time, so no probe would reach the other.
        return not (member.has_left or member.is_asleep or self._is_radio(member.id))

    def _advance_probe(self, member: Member, outsider: _Outsider) -> None:
        now = self._clock.time()
        if member.has_left or member.is_asleep:
            outsider.is_twin = False
        elif outsider.probed_at is None and now >= outsider.since + _PROBE_AFTER_S:
            outsider.probed_at = now
        elif outsider.probed_at is not None and now >= outsider.probed_at + _ANSWER_WITHIN_S:
            outsider.is_twin = member.online and member.alive_at > outsider.probed_at
        else:
            return
        self._send(member.id, messages.Probe())  # the outsider's own answer is judged afresh

    def _describe(self, member: Member) -> None:
        """Keeps what the status says of the node's outsiders true, and logs each once."""
        outsiders = self._outsiders.get(member.id, {}).values()
        was_told = any(each.is_told for each in outsiders)
        member.has_twin, member.other_board = False, ""
        for each in outsiders:
            # A late report of a dead boot proves nothing, so the two must be heard side by side.
            together_s = min(member.alive_at, each.heard_at) - max(each.since, member.booted_at)
            is_twin = each.is_twin or _is_other_board(member, each.report)
            if not member.online and _is_other_board(member, each.report):
                member.other_board = self._other_board(member, each.report)
            elif member.online and is_twin and together_s > _PROBE_AFTER_S:
                member.has_twin = True
                is_proven = together_s > MISSED_BEATS * member.period_s
                if is_proven and each.report.boot not in member.copies:
                    member.copies.append(each.report.boot)
            else:
                continue
            each.is_told = True
        if member.other_board and not was_told:
            log.warning("node.other_board", node=member.id, reason=member.other_board)
        elif member.has_twin and not was_told:
            log.warning("node.duplicate", node=member.id)

    def _other_board(self, member: Member, report: messages.Heartbeat) -> str:
        members = self._fleet.members.values()
        owners = (each.id for each in members if each.board and each.board == report.board)
        board = f"the board of {owner}" if (owner := next(owners, "")) else "another board"
        return f"its SD card is in {board}"

    def _stop(self, node: str, report: messages.Heartbeat) -> None:
        """Stop one task of an outsider, or send it to sleep. Its next report leads to the next."""
        if report.running or report.awake:
            command = (
                messages.Remove(task=report.running[0], remaining_s=0)
                if report.running
                else messages.Sleep()
            )
            self._send(node, self._deliveries.stamped(node, report, command))

    def _tell_of_stray(self, node: str, task: int) -> None:
        record = self._bookings.owner_of(task)
        reason = "its agent does not count as a node of the site"
        known = {"request": record.id} if record else {}
        log.warning("task.stray", **known, node=node[:80], reason=reason)
        if record:
            text = f"this point still ran on an agent that is no longer {node}, and was stopped"
            self._notes.add(record, task - record.first_task, node, text)


def _is_other_board(member: Member, report: messages.Heartbeat) -> bool:
    """Whether the report is from another board, or from a known copy with no serial number."""
    has_other_serial = bool(member.board) and report.board not in (0, member.board)
    return has_other_serial or report.boot in member.copies
