"""A lease's state, as it follows from what its hosts report."""

from collections.abc import Set

from controller.admission.explain import lack_of_host
from controller.events import EventLog
from controller.service.leases.bookings import Bookings
from controller.service.leases.records import LeaseRecord
from controller.service.leases.site_clock import SiteClock
from controller.service.nodes.fleet import Fleet, Member
from controller.service.nodes.holds import Holds
from controller.service.tracking.lag import Lag
from controller.views import LeaseState

# A board's crystal may run this much fast, and end a lease a little before we do.
_CLOCK_DRIFT = 2e-4
_EXPLAIN_EVERY_S = 10

log = EventLog(__name__)


class LeaseStates:
    def __init__(self, bookings: Bookings, fleet: Fleet, holds: Holds, clock: SiteClock) -> None:
        self.lag = Lag(clock.real)
        self._bookings = bookings
        self._fleet = fleet
        self._holds = holds
        self._clock = clock
        self._is_roll_called = False

    def task_vanished(self, member: Member, task: int) -> None:
        """The node stopped a task without rebooting. At the lease's end, that confirms it."""
        if (record := self._bookings.leases.by_task.get(task)) is None:
            return
        point = task - record.first_task
        tolerance_s = 0.1 + _CLOCK_DRIFT * record.request.duration_s / self._clock.speed
        is_due = self._clock.real_seconds_until(record.end_s) <= tolerance_s
        if record.hosts[point] is not None and (
            record.state is LeaseState.ENDING or (is_due and record.hosts[point] == member.id)
        ):
            record.finished.add(point)
        elif record.hosts[point] == member.id and not self._is_of_last_run(record, member):
            self._bookings.interrupt(record)  # as when an extension reached it too late

    def confirm_unseen_ends(self) -> None:
        """At the start: a host that remembers an epoch has not rebooted while we were away."""
        self._is_roll_called = True
        for record in (record for record in self._bookings.leases if record.was_running):
            for task, host in zip(record.tasks, record.hosts, strict=True):
                member = self._fleet.members.get(host or "")
                if member and member.report and member.report.epoch and task not in member.tasks:
                    self.task_vanished(member, task)

    def review_all(self, deploying: Set[int]) -> None:
        """A lease with a deploy on its way does not expire: a node may run it unknown to us."""
        for record in self._bookings.leases:
            if not record.is_ahead:
                self.review(record, may_expire=deploying.isdisjoint(record.tasks))

    def review(self, record: LeaseRecord, *, may_expire: bool = False) -> None:
        if record.state.is_final or record.is_ahead:
            return
        if record.state is LeaseState.ENDING:
            self._review_ending(record, may_expire)
            return
        state = self._live_state(record)
        if state is LeaseState.DEGRADED:
            self._degrade(record)
            return
        if state is record.state:
            return
        self._bookings.set_state(record, state)
        if state is LeaseState.RUNNING:
            log.info("lease.running", request=record.id, hosts=list(record.hosts))

    def transfers(self, record: LeaseRecord) -> list[tuple[str, int]]:
        """The hosts to which its program is on its way, each with the bytes that it has."""
        hosts = (self._fleet.members.get(host or "") for host in dict.fromkeys(record.hosts))
        digest = record.request.program
        return [(m.id, got.received) for m in hosts if m and (got := m.transfer_of(digest))]

    def _is_of_last_run(self, record: LeaseRecord, member: Member) -> bool:
        since_s = -self._clock.real_seconds_until(record.paused_at_s)
        return record.run > 0 and since_s < member.period_s

    def _starved(self, record: LeaseRecord) -> dict[int, float]:
        lags_s = map(self.lag.starved_s, record.tasks, record.hosts)
        return {point: lag_s for point, lag_s in enumerate(lags_s) if lag_s}

    def _degrade(self, record: LeaseRecord) -> None:
        """The reason is kept true for as long as it lasts."""
        ledger, now = self._bookings.ledger, self._clock.real.time()
        refusals, holds = self._holds.refusals(record.id), self._holds
        situation = id(ledger.network), self._fleet.changes, holds.refusals(None), holds.drained
        grounds = (record.hosts, refusals, situation)
        before, at = record.explained
        if (
            record.state is LeaseState.DEGRADED
            and grounds == before
            and now - at < _EXPLAIN_EVERY_S
        ):
            return
        record.explained = (grounds, now)
        if points := _unhosted(record):
            causes = lack_of_host(ledger, record.id, points[0], holds.excuse)
            refused = "".join(f"; {node} refused: {why}" for node, why in refusals.items())
            reason = f"no host for points {points}{causes and ': '}{causes}{refused}"
        else:
            starved = self._starved(record)
            points, lag_s = list(starved), max(starved.values())
            reason = (
                f"the samples of points {points} arrive {lag_s:,.0f} s late: "
                "the radio carries less than was granted"
            )
        if record.state is not LeaseState.DEGRADED:
            self._bookings.set_state(record, LeaseState.DEGRADED, reason)
            log.warning("lease.degraded", request=record.id, points=points, reason=reason)
        record.reason = reason  # not worth a write of its own

    def _live_state(self, record: LeaseRecord) -> LeaseState:
        if _unhosted(record) or self._starved(record):
            return LeaseState.DEGRADED
        hosts = {n: self._fleet.members[host] for n, host in enumerate(record.hosts) if host}
        unconfirmed = [
            host
            for point, host in hosts.items()
            if point not in record.finished and not _runs(host, record, point)
        ]
        if not unconfirmed:
            return LeaseState.RUNNING
        if record.state is LeaseState.RUNNING:
            # During the roll call, no news from a host is not bad news yet.
            is_news = self._is_roll_called or any(host.report for host in unconfirmed)
            return LeaseState.DEPLOYING if is_news else record.state
        return LeaseState.DEPLOYING if record.state is LeaseState.DEGRADED else record.state

    def _review_ending(self, record: LeaseRecord, may_expire: bool) -> None:
        if any(self._fleet.holders(task) for task in record.tasks):
            return
        points = sorted(set(range(len(record.hosts))) - record.finished - record.left_out)
        if not points:
            reason = "a point was interrupted by a fault" if record.interrupted else ""
            self._bookings.set_state(record, LeaseState.COMPLETED, reason)
        elif may_expire:
            reason = f"no node confirmed the end of points {points}"
            if slow := [host for host, _ in self.transfers(record)]:
                reason += f"; the program had not yet reached {', '.join(slow[:5])}"
            self._bookings.set_state(record, LeaseState.EXPIRED, reason)


def _unhosted(record: LeaseRecord) -> list[int]:
    return [n for n, host in enumerate(record.hosts) if host is None and n not in record.left_out]


def _runs(host: Member, record: LeaseRecord, point: int) -> bool:
    task = record.tasks[point]
    return host.online and task in host.running and not host.is_behind(task, record.revision)
