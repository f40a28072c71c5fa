"""Announces booked starts, hand-overs and ends, warns of risks, and expires keep-alives."""

from controller.admission.decide import Decision
from controller.admission.explain import risks_by_run
from controller.events import EventLog
from controller.model.causes import Cause
from controller.model.times import format_duration
from controller.service.leases import announce
from controller.service.leases.bookings import Bookings
from controller.service.leases.changes import Changes, Milestone, Observers
from controller.service.leases.lifecycle import State, Trigger
from controller.service.leases.records import LeaseRecord
from controller.service.leases.site_clock import SiteClock
from controller.service.nodes.holds import Holds
from controller.service.output.lease_logs import LeaseNotes
from controller.service.tracking.tracker import Tracker

_LATE_S = 2.0  # real seconds
_EXPLAIN_EVERY_S = 10
_STARTS, _ENDS = ("admitted", "started"), ("run_ended", "ended")

log = EventLog(__name__)


def _which(record: LeaseRecord) -> dict[str, object]:
    times = record.request.times
    return {"request": record.id, **({"run": record.run + 1, "times": times} if times > 1 else {})}


class Timetable:
    def __init__(
        self,
        bookings: Bookings,
        holds: Holds,
        tracker: Tracker,
        notes: LeaseNotes,
        observers: Observers,
        clock: SiteClock,
    ) -> None:
        self.at_risk: dict[str, str] = {}  # the reasons, by id
        self.runs_at_risk: dict[str, dict[int, str]] = {}  # the same, for each run
        self._bookings, self._holds, self._tracker = bookings, holds, tracker
        self._notes, self._observers, self._clock = notes, observers, clock
        self._unannounced: list[Milestone] = []
        self._reviewed: object = None
        self._reviewed_at = 0.0
        # These two are by id, and by the real clock.
        self._starting: dict[str, float] = {}  # when each was due
        self._kept_alive_at: dict[str, float] = {}
        self._announced_hosts: dict[str, list[str | None]] = {}  # of reservations
        self._replanned: dict[str, Cause] = {}  # why those have changed since
        self._overdue_s: float | None = None  # the service date that was warned of

    def follow(self, changes: Changes) -> None:
        self._unannounced += changes.milestones
        self._replanned |= changes.replanned

    def announce(self) -> None:
        """Called only while nodes can be commanded, so a run that is over by now was missed."""
        if not self._unannounced:
            return
        milestones, self._unannounced = self._unannounced, []
        started = {(m.record.id, m.record.run) for m in milestones if m.kind in _STARTS}
        missed = started & {(m.record.id, m.record.run) for m in milestones if m.kind in _ENDS}
        for each in milestones:
            if (each.record.id, each.record.run) not in missed:
                self._announce(each)
            elif each.kind in _ENDS:
                self._say_incomplete(each.record, "it was missed while the controller was away")
            for observe in self._observers.of_milestones:
                observe(each)

    def review(self) -> None:
        ledger, now = self._bookings.ledger, self._clock.real.time()
        self._review_starts()
        situation = ledger, ledger.overpromised()
        if situation != self._reviewed or now - self._reviewed_at > _EXPLAIN_EVERY_S:
            self._reviewed, self._reviewed_at = situation, now
            self._review_hosts()
            self._review_risks()
        service_s = ledger.season.on(ledger.network.site).service_s
        if service_s is not None and service_s <= ledger.now_s and service_s != self._overdue_s:
            self._overdue_s = service_s
            advice = "change the batteries, and run `vsn season start`"
            since = self._clock.date(service_s).isoformat()
            log.warning("season.overdue", since=since, advice=advice)

    def keep_alive(self, record: LeaseRecord) -> None:
        if record.keep_alive_s:
            self._kept_alive_at[record.id] = self._clock.real.time()

    def excuse_silence(self) -> None:
        """We could not listen, so every keep-alive period starts again."""
        self._kept_alive_at.clear()

    def expire_keep_alives(self) -> None:
        now, heard_at, reasons = self._clock.real.time(), {}, {}
        for record in self._bookings.leases.by_id.values():
            if record.keep_alive_s and record.state.allows(Trigger.CANCEL):
                heard_at[record.id] = self._kept_alive_at.get(record.id, now)
                if now - heard_at[record.id] > record.keep_alive_s:
                    period = format_duration(record.keep_alive_s)
                    reasons[record.id] = f"its holder did not keep it alive for {period}"
        self._kept_alive_at = heard_at
        self._bookings.close(Trigger.CANCEL, reasons)

    def _announce(self, milestone: Milestone) -> None:
        kind, record, at_s, move, doubt = milestone
        late_s = -self._clock.real_seconds_until(at_s)
        if move and record.id in self._bookings.leases.by_id:
            cause = Cause("plan" if move.target else "no_room", move.source or "")
            self._tracker.follow_moves([(move, cause)])
            if late_s > _LATE_S:
                self._say_late(record, late_s, f"point {move.point} was handed over")
        elif kind == "admitted":
            announce.left_queue(record)
            for observe in self._observers.of_decisions:
                observe(Decision(record.request, True, self._bookings.ledger, "queue", 0))
        elif kind == "started":
            log.info("reservation.started", **_which(record), hosts=list(record.hosts))
        elif kind == "run_ended" and doubt:
            self._say_incomplete(record, doubt)
        elif kind == "run_ended":
            log.info("run.ended", **_which(record))
        # A lease that named no start is not late for the time that any deploy takes.
        if kind in _STARTS and (record.request.is_timed or late_s > _LATE_S):
            self._starting[record.id] = self._clock.real.time() - late_s

    def _review_starts(self) -> None:
        for name in list(self._starting):
            record = self._bookings.leases.by_id.get(name)
            if record and record.state is State.DEPLOYING:
                continue
            late_s = self._clock.real.time() - self._starting.pop(name)
            if record and record.state is State.RUNNING and late_s > _LATE_S:
                self._bookings.interrupt(name)
                self._say_late(record, late_s, "it started")

    def _say_late(self, record: LeaseRecord, late_s: float, what: str) -> None:
        text = f"{what} {format_duration(late_s)} late"
        log.warning("reservation.late", **_which(record), late_s=round(late_s, 1), reason=text)
        self._notes.add(record, 0, None, text)

    def _say_incomplete(self, record: LeaseRecord, why: str) -> None:
        log.warning("run.incomplete", **_which(record), reason=why)
        self._notes.add(record, 0, None, f"run {record.run + 1} is incomplete: {why}")

    def _review_hosts(self) -> None:
        ledger, before = self._bookings.ledger, self._announced_hosts
        reserved = (record.id for record in self._bookings.leases if record.state.is_reservation)
        self._announced_hosts = {name: ledger.first_host_ids(name) for name in reserved}
        for name, hosts in self._announced_hosts.items():
            if before.get(name, hosts) != hosts and all(hosts):
                new = next(now for was, now in zip(before[name], hosts, strict=True) if was != now)
                cause = self._replanned.get(name)
                if cause is None or cause.node == new:  # it has got its host back
                    cause = Cause("placed", new or "")
                log.info("reservation.moved", request=name, hosts=hosts, **cause.logged())
                text = f"it will start on {', '.join(map(str, hosts))}, since {cause.seen_by(name)}"
                self._notes.add(self._bookings.leases.by_id[name], 0, None, text)
        hostless = {name for name, hosts in self._announced_hosts.items() if not all(hosts)}
        self._replanned = {name: why for name, why in self._replanned.items() if name in hostless}

    def _review_risks(self) -> None:
        ledger, leases, before = self._bookings.ledger, self._bookings.leases, self.at_risk
        found = risks_by_run(ledger, self._holds.excuse).items()
        self.runs_at_risk = {name: runs for name, runs in found if name not in leases.waiting}
        self.at_risk = {name: runs[min(runs)] for name, runs in self.runs_at_risk.items()}
        for name, risk in self.at_risk.items():
            if name not in before:
                log.warning("lease.at_risk", request=name, reason=risk)
                self._notes.add(leases.by_id[name], 0, None, f"at risk: {risk}")
        for name in (name for name in before if name not in self.at_risk):
            lease, record = ledger.leases.get(name), leases.by_id.get(name)
            if lease and record and record.left_out.issuperset(lease.open_points()):
                log.info("lease.secured", request=name)
                self._notes.add(record, 0, None, "no longer at risk")
