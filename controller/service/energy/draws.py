"""Learns what each board and each lease draws, and books that in the ledger."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from controller.events import EventLog
from controller.model.baseline import Learned
from controller.model.request import POWER_TOLERANCE
from controller.model.site import Node
from controller.service.energy import attribution
from controller.service.energy.attribution import Measurement
from controller.service.energy.sag import Load
from controller.service.energy.slope import SURE, Estimate, Span, consensus, mean
from controller.service.leases.bookings import Bookings
from controller.service.leases.records import LeaseRecord
from controller.service.output.lease_logs import LeaseNotes

MEASUREMENTS_KEPT = {False: 8, True: 24}  # of a node asleep, and awake
_PEERS = 25  # the most that are consulted
_PEER_ERROR = 0.15  # by which boards of one kind differ
_CHARGER_S = 7 * 86_400  # a battery that has charged is taken to have a charger for this long

_Leases = dict[str, tuple[int, float]]  # as in a `Measurement`

log = EventLog(__name__)


@dataclass
class Record:
    """What is stored of one node's power."""

    measurements: list[Measurement] = field(default_factory=list)  # oldest first
    charged_s: float | None = None  # when its battery was last seen to charge
    overdrawers: list[str] = field(default_factory=list)  # among the leases of the measurements

    def __post_init__(self) -> None:
        self.measurements = [
            Measurement(at_s, awake, {name: (n, w) for name, (n, w) in leases.items()}, *power)
            for at_s, awake, leases, *power in self.measurements
        ]

    def charges(self, now_s: float) -> bool:
        return self.charged_s is not None and now_s - self.charged_s < _CHARGER_S


@dataclass
class _Open:
    load: Load
    leases: _Leases | None
    span: Span
    measurement: Measurement | None = None  # the one in the record that it will replace


class Draws:
    def __init__(self, bookings: Bookings, notes: LeaseNotes) -> None:
        self.records: defaultdict[str, Record] = defaultdict(Record)  # by node
        self._bookings, self._notes = bookings, notes
        self._open: dict[str, _Open] = {}
        # By kind of board and node, the latest last: its own figures, awake and asleep.
        self._peers: defaultdict[object, dict[str, tuple[Estimate | None, Estimate | None]]]
        self._peers = defaultdict(dict)
        self._lease_powers: defaultdict[str, dict[str, Estimate]] = defaultdict(dict)  # by node

    def take_reading(self, name: str, reading_j: float, noise_j: float, load: Load) -> bool:
        """Returns whether it has given a new measurement."""
        now_s, held = self._bookings.ledger.now_s, self._open.get(name)
        if held is None or held.load != load or held.span.is_over:
            is_settled = held is not None and held.load == load
            held = self._open[name] = _Open(load, self._leases(load), Span(now_s, is_settled))
        if not (held.span.add(now_s, reading_j, noise_j) and (fit := held.span.best)):
            return False
        if held.leases is None or held.leases != self._leases(load):  # one has been updated
            self.interrupt(name)
            return False
        record = self.records[name]
        kept = [each for each in record.measurements if each is not held.measurement]
        held.measurement = None
        if fit.watts < 0 and fit.differs_from(0):
            record.charged_s = now_s
        else:
            alike = [each for each in kept if each.awake == load.awake]
            if len(alike) >= MEASUREMENTS_KEPT[load.awake]:
                kept.remove(alike[0])
            power = fit.watts - self._radio_w(name), fit.error_w
            held.measurement = Measurement(round(now_s), load.awake, held.leases, *power)
            kept.append(held.measurement)
            for task in load.tasks:
                self._mark(name, self._bookings.leases.by_task[task])
        record.measurements = kept
        return True

    def interrupt(self, name: str) -> None:
        """The node's next readings do not continue the line of its last ones."""
        self._open.pop(name, None)

    def forget_ended(self) -> None:
        for key in [key for key in self._lease_powers if not self._lease(key)]:
            del self._lease_powers[key]

    def measured(self, name: str) -> tuple[Estimate | None, Estimate | None]:
        """What the node's own readings say that it draws awake, and asleep."""
        record, now_s = self._without_ended_overdrawers(name), self._bookings.ledger.now_s
        found, charges = record.measurements, record.charges(now_s)
        return (
            attribution.idle(found, self._known(found), now_s, charges=charges),
            attribution.asleep(found, now_s),
        )

    def review(self, node: Node, noise_j: float) -> None:
        """Bring the ledger up to date with a node's measurements: its leases', then its own."""
        ledger, record = self._bookings.ledger, self._without_ended_overdrawers(node.id)
        if not record.charges(ledger.now_s):  # a cloud would pass for a lease
            for key in self._known(record.measurements):
                self._review_lease(key, node)
        before = ledger.baseline.learned.get(node.id, Learned())
        idle, asleep = self._with_peers(node)
        sleep_w = _adopted(asleep, ledger.baseline.by_file(node).sleep_w, before.sleep_w)
        idle_w = _adopted(idle, node.idle_w, before.idle_w)
        if sleep_w is not None and sleep_w > (node.idle_w if idle_w is None else idle_w):
            idle_w = sleep_w
        has_new_noise = abs(noise_j - before.margin_j) > 0.002 * node.battery_j
        margin_j = round(noise_j) if has_new_noise else before.margin_j
        learned = Learned(idle_w, sleep_w, margin_j, before.stays_up)
        if learned != before:
            self._learn(node, learned)

    def _without_ended_overdrawers(self, name: str) -> Record:
        """Drop a node's measurements with such leases, whose excess would pass for the board's."""
        record = self.records[name]
        if ended := {key for key in record.overdrawers if not self._lease(key)}:
            record.measurements = [m for m in record.measurements if ended.isdisjoint(m.leases)]
            record.overdrawers = [key for key in record.overdrawers if key not in ended]
        return record

    def _mark(self, name: str, lease: LeaseRecord) -> None:
        record, key = self.records[name], _key(lease)
        others = [each for each in record.overdrawers if each != key]
        record.overdrawers = [*others, key] if lease.booked.overdraws else others

    def _learn(self, node: Node, learned: Learned) -> None:
        number = self._bookings.ledger.network.index[node.id]
        old = self._bookings.ledger.baseline.of(number)
        self._bookings.learn_draw(node.id, learned)
        new = self._bookings.ledger.baseline.of(number)
        if any(abs(now - was) > 0.2 * was + 0.01 for now, was in zip(new, old, strict=True)):
            log.info("draw.learned", node=node.id, idle_w=new.idle_w, sleep_w=new.sleep_w)

    def _leases(self, load: Load) -> _Leases | None:
        """The leases that a node runs, or None if one of its tasks is of no open lease."""
        by_task = self._bookings.leases.by_task
        if not all(task in by_task for task in load.tasks):
            return None
        points = Counter(by_task[task] for task in load.tasks)
        return {_key(lease): (count, lease.request.power_w) for lease, count in points.items()}

    def _radio_w(self, name: str) -> float:
        ledger = self._bookings.ledger
        node = ledger.network.index[name]
        hosted_w = sum(ledger.leases[lease].request.power_w for lease, _ in ledger.hosted[node])
        return sum(ledger.served[node].values()) - hosted_w

    def _lease(self, key: str) -> LeaseRecord | None:
        record = self._bookings.leases.by_id.get(key.partition("#")[0])
        return record if record and _key(record) == key else None

    def _known(self, measurements: Iterable[Measurement]) -> dict[str, float | None]:
        keys = dict.fromkeys(key for each in measurements for key in each.leases)
        return {key: record.measured_w for key in keys if (record := self._lease(key))}

    def _with_peers(self, node: Node) -> tuple[Estimate | None, Estimate | None]:
        """Add what nodes with the same figures in the site file have measured, where it helps."""
        idle, asleep = self.measured(node.id)
        file = self._bookings.ledger.baseline.by_file(node)
        kind = self._peers[file, node.link]
        kind.pop(node.id, None)
        if (idle or asleep) and not self.records[node.id].charges(self._bookings.ledger.now_s):
            kind[node.id] = idle, asleep
        peers = list(itertools.islice(reversed(kind.values()), _PEERS))
        if asleep:
            asleep = _better(asleep, [each for _, each in peers if each])
        # A board that draws something else asleep is of another kind after all.
        sleep_w = asleep.watts if asleep else file.sleep_w
        alike = (
            awake
            for awake, other in peers
            if not (other and other.widened(_PEER_ERROR * sleep_w, 0.02).differs_from(sleep_w))
        )
        return _better(idle, list(filter(None, alike))), asleep

    def _review_lease(self, key: str, node: Node) -> None:
        found, ledger = self.records[node.id].measurements, self._bookings.ledger
        file, powers = ledger.baseline.by_file(node), self._lease_powers[key]
        record = self._lease(key)
        power = attribution.lease_power(key, found, self._known(found), file, ledger.now_s)
        if not (record and power and record.id in ledger.leases):
            return
        powers[node.id] = power
        measured_w = _judged(mean(powers.values()), record.request.power_w, record.measured_w)
        # An extension that was being decided meanwhile may have undone the last booking.
        is_undone = ledger.leases[record.id].request.power_w != record.booked.power_w
        if measured_w != record.measured_w or is_undone:
            self._rebook(record, measured_w)

    def _rebook(self, before: LeaseRecord, measured_w: float | None) -> None:
        """Book a lease for what it draws, charge its tenant for the past, and tell the tenant."""
        record, ledger = replace(before, measured_w=measured_w), self._bookings.ledger
        old, new = ledger.leases[record.id].request, record.booked
        if old.power_w == new.power_w:
            self._bookings.commit(None, record)
            return
        ledger = ledger.copy()
        for run in ledger.runs_of(record.id):
            booked = record.placeable if run == record.id else new
            ledger.rebook(run, ledger.network.site.booked(booked))
        self._bookings.commit(ledger, record)
        for host in {host for _, host in record.placed} & self.records.keys():
            self._mark(host, record)
        fields = {"declared_w": record.request.power_w, "booked_w": new.power_w}
        if new.overdraws and not old.overdraws:
            log.warning("lease.overdraws", request=record.id, **fields)
        else:
            log.info("lease.rebooked", request=record.id, **fields)
        text = f"it is booked and charged for its declared {new.power_w:g} W a point again"
        if new.overdraws:
            text = (
                f"each point draws {new.power_w:g} W, not the {record.request.power_w:g} W of "
                "power_w; it is booked and charged for that, and yields first to other leases"
            )
        self._notes.add(record, 0, None, text)


def _key(record: LeaseRecord) -> str:
    """Name a lease's program and settings. Unlike its revision, this outlasts a repeat's runs."""
    return f"{record.id}#{record.revision - record.run}"


def _better(own: Estimate | None, peers: list[Estimate]) -> Estimate | None:
    """Return the peers' figure if it is the more exact, and the node's own does not refute it."""
    if not peers:
        return own
    theirs = consensus(peers)
    theirs = theirs.widened(_PEER_ERROR * theirs.watts)
    if own and (own.error_w <= theirs.error_w or own.differs_from(theirs.watts)):
        return own
    return theirs


def _adopted(found: Estimate | None, file_w: float, used_w: float | None) -> float | None:
    """Return the figure for the ledger, or None for the site file's. It ignores small changes."""
    if found is None:
        return used_w
    present_w = file_w if used_w is None else used_w
    if abs(found.watts - present_w) <= max(found.error_w / 2, 0.02 * present_w):
        return used_w
    is_exact = found.error_w <= 0.1 * found.watts
    # No board draws nothing, so such readings are a stuck gauge's.
    is_drain = found.watts > 0 and found.differs_from(0)
    if is_drain and (found.differs_from(file_w) or (is_exact and found.watts > file_w)):
        return _rounded(found.watts)
    return None if is_drain and found.differs_from(present_w) else used_w


def _judged(found: Estimate, declared_w: float, measured_w: float | None) -> float | None:
    """Return a lease's measured power, or None while the readings leave it open."""
    off_w = math.inf if measured_w is None else abs(found.watts - measured_w)
    if off_w <= max(found.error_w, 0.1 * (measured_w or 0)):
        return measured_w
    if found.differs_from(declared_w) or SURE * found.error_w <= POWER_TOLERANCE * declared_w:
        return _rounded(max(found.watts, 0))
    return None if measured_w is None or found.differs_from(measured_w) else measured_w


def _rounded(watts: float) -> float:
    return float(f"{watts:.3g}")
