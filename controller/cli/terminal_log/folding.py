"""Which events get a line: routine ones none, and a burst of like ones a single line."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from controller.views import LeaseState

Entry = dict[str, Any]  # an event's fields, with its `event`, `level` and `timestamp`


class Tone(Enum):
    PLAIN = auto()
    MENDED = auto()
    TROUBLE = auto()
    ERROR = auto()


_ROUTINE = {"command.sent", "command.repeated", "command.acked"}
_AFTER_A_MOVE = {"lease.running", "point.resumed"}
_FAULTS = {"recovery", "refusal", "crash"}  # as causes of a move
_ENDINGS = {f"lease.{state}" for state in LeaseState if state.is_final}
_TROUBLE_AT_INFO = {"link.down", "task.crashed"}
_MENDS = {
    "node.online": "node.offline",
    "link.up": "link.down",
    "broker.connected": "broker.lost",
    "bridge.restored": "bridge.lost",
    "radio.ready": "radio.lost",
    "site.reloaded": "site.rejected",
    "store.recovered": "store.failed",
}
# Each states how things stand, so the last of a burst says it all.
_TOTALS = {"routes.rebuilt", "nodes.unreachable"}
# Events that differ only in these fields are alike.
PARTICULARS = {"node", "point", "source", "target", "address", "parent", "path", "quality"}
PARTICULARS |= {"gap_s", "change_j", "error_s", "hold_s", "seq", "suppressed", "timestamp"}
# A burst ends at a pause this long, or at this age.
_PAUSE_S, _LONGEST_S = 0.5, 3.0
_SLOW_PAUSE_S, _SLOW_LONGEST_S = 5.0, 60.0
_SLOW = {"mesh.joined", "route.changed", "routes.rebuilt", "node.online", "link.up", "radio.ready"}


@dataclass
class Line:
    tone: Tone
    entries: list[Entry]
    began_at: float
    due_at: float
    subjects: set[object] = field(default_factory=set)  # the nodes or points that it is about

    @property
    def event(self) -> str:
        return str(self.entries[0]["event"])


class Folding:
    """Lines come out in the order in which they began. It reads no clock."""

    def __init__(self) -> None:
        self.has_folded = False
        self._open: dict[object, Line] = {}
        self._troubles: set[tuple[str, object]] = set()  # event and node, until mended
        self._mover: str | None = None  # the latest request whose own line names its moves
        self._making_room: set[str] = set()  # leases whose last news is a move for another's sake
        self._unwell: set[str] = set()  # leases that have had trouble since they last ran

    @property
    def due_at(self) -> float | None:
        return min((line.due_at for line in self._open.values()), default=None)

    def take(self, entry: Entry, now: float) -> list[Line]:
        """Returns the lines that are complete."""
        if self._is_routine(entry):
            self.has_folded = True
            return []
        tone, key = self._tone(entry), _likeness(entry)
        if key is None:
            return [*self.flush(), Line(tone, [entry], now, now)]
        key = (tone, key)
        done = self.flush() if self._would_overtake(key, entry) else []
        line = self._open.setdefault(key, Line(tone, [], now, now))
        self.has_folded |= bool(line.entries)
        if entry["event"] in _TOTALS:
            self._outdate(key, line)
        line.entries.append(entry)
        line.subjects.add(_subject(entry))
        # A mesh forms over many seconds, and nobody has to act on that.
        is_slow = tone is Tone.PLAIN and line.event in _SLOW
        pause_s, longest_s = (_SLOW_PAUSE_S, _SLOW_LONGEST_S) if is_slow else (_PAUSE_S, _LONGEST_S)
        line.due_at = min(now + pause_s, line.began_at + longest_s)
        return done

    def due(self, now: float) -> list[Line]:
        """The bursts that have ended, and with them those that began earlier."""
        keys = list(self._open)
        while keys and self._open[keys[-1]].due_at > now:
            keys.pop()
        return [self._open.pop(key) for key in keys]

    def flush(self) -> list[Line]:
        lines, self._open = list(self._open.values()), {}
        return lines

    def _outdate(self, key: object, total: Line) -> None:
        """New routes are followed by their own count of nodes that have none, if any are left."""
        if total.entries:
            total.entries.clear()
            self._open[key] = self._open.pop(key)
        for other, line in list(self._open.items()):
            if line is not total and line.event == "nodes.unreachable":
                self.has_folded = True
                del self._open[other]

    def _is_routine(self, entry: Entry) -> bool:
        event, lease = entry["event"], entry.get("request", "")
        if event in _ROUTINE:
            return True
        if event == "point.moved" and entry["cause"] == self._mover:
            self._making_room.add(lease)
            return True
        if event in _AFTER_A_MOVE:
            return lease in self._making_room and lease not in self._unwell
        self._making_room.discard(lease)
        self._mover = lease if entry.get("moves") else None
        return False

    def _tone(self, entry: Entry) -> Tone:
        event, node, lease = entry["event"], entry.get("node"), entry.get("request", "")
        if event in _MENDS.values():
            self._troubles.add((event, node))
        elif (trouble := (_MENDS.get(event, ""), node)) in self._troubles:
            self._troubles.remove(trouble)
            return Tone.MENDED
        is_fault = event == "point.moved" and (entry["cause"] in _FAULTS or not entry["target"])
        if is_fault or event == "lease.degraded":
            self._unwell.add(lease)
        elif lease in self._unwell and event in {"lease.running", *_ENDINGS}:
            self._unwell.remove(lease)
            if event == "lease.running":
                return Tone.MENDED
        if entry["level"] in ("error", "critical"):
            return Tone.ERROR
        if is_fault:
            return Tone.TROUBLE if entry["source"] else Tone.MENDED
        is_trouble = entry["level"] == "warning" or event in _TROUBLE_AT_INFO
        return Tone.TROUBLE if is_trouble else Tone.PLAIN

    def _would_overtake(self, key: object, entry: Entry) -> bool:
        """A node that came and then went must not read as one that went and then came."""
        if key not in self._open:
            return False
        topic, subject = entry["event"].partition(".")[0], _subject(entry)
        later = list(self._open.values())[list(self._open).index(key) + 1 :]
        return any(
            line.event.startswith(f"{topic}.") and subject in line.subjects for line in later
        )


def _subject(entry: Entry) -> object:
    return (entry.get("request"), entry["point"]) if "point" in entry else entry.get("node")


def _likeness(entry: Entry) -> object:
    """The same for events that can share a line; None for one that stands alone."""
    event = entry["event"]
    if event in _TOTALS or event == "route.changed":
        return event, entry.get("target", "") is None
    if "exception" in entry or not {"node", "point"} & entry.keys():
        return None
    shared = [(key, str(value)) for key, value in entry.items() if key not in PARTICULARS]
    return (*shared, entry.get("target", "") is None)
