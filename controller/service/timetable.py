"""Acts when a booked start, hand-over or end comes due, and tells tenants what is at risk."""

import contextlib
import math
from collections.abc import Callable

from controller.admission.decision import Decision
from controller.admission.risks import risks
from controller.events import EventLog
from controller.model.duration import format_duration
from controller.service.leases import announce
from controller.service.leases.bookings import Bookings
from controller.service.leases.records import LeaseRecord
from controller.service.leases.site_clock import SiteClock
from controller.service.leases.turns import Happening
from controller.service.nodes.holds import Holds
from controller.service.observers import Observers
from controller.service.output.lease_logs import LeaseNotes
from controller.service.placement.mover import Mover
from controller.views import LeaseState

_LATE_S = 2.0  # real seconds
_EXPLAIN_EVERY_S = 10
_STARTS, _ENDS = ("admitted", "started"), ("paused", "ended")

log = EventLog(__name__)


def _which(record: LeaseRecord, run: int) -> dict[str, int]:
    return {"run": run + 1, "times": record.request.times} if record.request.times > 1 else {}


class Timetable:
    def __init__(
        self,
        bookings: Bookings,
        holds: Holds,
        mover: Mover,
        notes: LeaseNotes,
        observers: Observers,
        clock: SiteClock,
        on_due: Callable[[], None],
    ) -> None:
        self._bookings, self._holds, self._mover = bookings, holds, mover
        self._notes, self._observers, self._clock = notes, observers, clock
        self._alarm, self._alarm_s = clock.alarm(on_due), math.inf
        self._reviewed: object = None
        self._reviewed_at = 0.0
        self._starting: dict[LeaseRecord, float] = {}  # when each was due, by the real clock
        self._told_hosts: dict[str, list[str | None]] = {}
        self._overdue_s: float | None = None  # the service date that was warned of

    def close(self) -> None:
        self._alarm.cancel()

    def arm(self) -> None:
        """A tick would be up to a fifth of a second late, and far more in a quick simulation."""
        due_s = self._bookings.ledger.quiet_until_s
        if due_s < math.inf and (due_s != self._alarm_s or not self._alarm.is_set):
            self._alarm_s = due_s
            self._alarm.set(due_s - self._clock.now_s() + 1e-6)

    def follow(self) -> None:
        self._bookings.advance()
        happenings = self._bookings.take_happenings()
        started = {(each.record, each.run) for each in happenings if each.kind in _STARTS}
        missed = started & {(each.record, each.run) for each in happenings if each.kind in _ENDS}
        for happening in happenings:
            if (happening.record, happening.run) not in missed:
                self._announce(happening)
            elif happening.kind in _ENDS:
                self._say_incomplete(happening, "it was missed while the controller was away")
            for observe in self._observers.of_happenings:
                observe(happening)
        self._review_starts()

    def review(self) -> None:
        ledger, now = self._bookings.ledger, self._clock.real.time()
        situation = ledger, ledger.overpromised()
        if situation != self._reviewed or now - self._reviewed_at > _EXPLAIN_EVERY_S:
            self._reviewed, self._reviewed_at = situation, now
            self._review_hosts()
            self._review_risks()
        service_s = ledger.season.on(ledger.network.site).service_s
        if service_s is not None and service_s <= ledger.now_s and service_s != self._overdue_s:
            self._overdue_s = service_s
            advice = "change the batteries, and run `vsn season start`"
            log.warning("season.overdue", since=self._date(service_s), advice=advice)

    def _announce(self, happening: Happening) -> None:
        kind, record, at_s, run, move, doubt = happening
        late_s = -self._clock.real_seconds_until(at_s)
        which = _which(record, run)
        if move and record.id in self._bookings.leases.by_id:
            self._mover.follow_up([move], cause="plan")
            if late_s > _LATE_S:
                self._say_late(record, late_s, f"point {move.point} was handed over")
        elif kind == "admitted":
            self._admit(record)
        elif kind == "started":
            log.info("reservation.started", request=record.id, **which, hosts=list(record.hosts))
            self._starting[record] = self._clock.real.time() - late_s
        elif kind == "paused" and doubt:
            self._say_incomplete(happening, doubt)
        elif kind == "paused":
            log.info("run.ended", request=record.id, **which)
        if kind == "admitted" and late_s > _LATE_S:
            self._starting[record] = self._clock.real.time() - late_s

    def _review_starts(self) -> None:
        for record in [each for each in self._starting if each.state is not LeaseState.DEPLOYING]:
            late_s = self._clock.real.time() - self._starting.pop(record)
            if record.state is LeaseState.RUNNING and late_s > _LATE_S:
                self._bookings.interrupt(record)
                self._say_late(record, late_s, "it started")

    def _say_late(self, record: LeaseRecord, late_s: float, what: str) -> None:
        text, which = f"{what} {format_duration(late_s)} late", _which(record, record.run)
        log.warning(
            "reservation.late", request=record.id, **which, late_s=round(late_s, 1), reason=text
        )
        self._notes.add(record, 0, None, text)

    def _say_incomplete(self, happening: Happening, why: str) -> None:
        record, run = happening.record, happening.run
        log.warning("run.incomplete", request=record.id, **_which(record, run), reason=why)
        self._notes.add(record, 0, None, f"run {run + 1} is incomplete: {why}")

    def _admit(self, record: LeaseRecord) -> None:
        announce.turn_came(record)
        for observe in self._observers.of_decisions:
            observe(Decision(record.request, True, self._bookings.ledger, "queue", 0))

    def _review_hosts(self) -> None:
        ledger, told = self._bookings.ledger, self._told_hosts
        reserved = (record.id for record in self._bookings.leases if record.is_reserved)
        self._told_hosts = {name: ledger.first_host_ids(name) for name in reserved}
        for name, hosts in self._told_hosts.items():
            with contextlib.suppress(KeyError):
                if told[name] != hosts and all(hosts):
                    log.info("reservation.moved", request=name, hosts=hosts)

    def _review_risks(self) -> None:
        found = risks(self._bookings.ledger, self._holds.excuse)
        for record in self._bookings.leases:
            risk = "" if record.is_waiting else found.get(record.id, "")
            if risk and not record.at_risk:
                log.warning("lease.at_risk", request=record.id, reason=risk)
                self._notes.add(record, 0, None, f"at risk: {risk}")
            elif record.at_risk and not risk and self._is_whole(record):
                log.info("lease.secured", request=record.id)
                self._notes.add(record, 0, None, "no longer at risk")
            record.at_risk = risk

    def _is_whole(self, record: LeaseRecord) -> bool:
        lease = self._bookings.ledger.leases.get(record.id)
        return lease is not None and record.left_out.issuperset(lease.open_points())

    def _date(self, site_s: float) -> str:
        return self._clock.date(site_s).isoformat()
