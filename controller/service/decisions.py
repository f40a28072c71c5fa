"""Deciding on a request or an extension, and booking, queueing or cancelling it.

A request that needs a decision becomes a `Case`. Its `propose` is slow and touches nothing of
the controller's, so it may run in a thread. `conclude` then acts on the proposal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

from controller.admission.decide import NOW, Proposal, judge, propose
from controller.admission.decision import Decision
from controller.admission.outcome import outcome_of
from controller.admission.quota import Allowance
from controller.admission.runs import Timing, runs
from controller.admission.suggest import suggest
from controller.errors import BusyError, DuplicateError, ForbiddenError, InputError
from controller.model import schedule
from controller.model.duration import format_duration
from controller.model.ledger import Ledger
from controller.model.request import MAX_DURATION_S, Request
from controller.service.leases import announce, dates
from controller.service.leases.bookings import Bookings
from controller.service.leases.records import OPERATOR, LeaseRecord
from controller.service.leases.site_clock import SiteClock, dated_s
from controller.service.leases.tenants import Tenants
from controller.service.nodes.holds import Holds
from controller.service.observers import Observers
from controller.service.placement.mover import Mover
from controller.strategies.base import Refusal, Strategy
from controller.views import LeaseState, Outcome, Suggestions

MAX_OPEN_POINTS = 20_000
MAX_QUEUED = 100  # for each tenant
_CUT_SHORT = (LeaseState.CANCELLED, LeaseState.FAILED)


@dataclass(frozen=True)
class Case:
    request: Request
    tenant: str
    ledger: Ledger  # a copy
    allowance: Allowance
    record: LeaseRecord | None = None  # of a queued request, or of a lease to change
    timing: Timing = NOW
    update: Request | None = None  # as the tenant gave it
    keep_alive_s: float | None = None  # of a new lease

    def propose(self, strategy: Strategy, *, learn: bool = False) -> Proposal:
        ledger, request, timing = self.ledger, self.request, self.timing
        if objection := self.allowance.objection(request, runs(ledger, request, timing)):
            return Proposal(request, Refusal(objection), strategy.name, 0, timing=timing)
        index = ledger.network.index
        former = self.record.hosts if self.record and self.update else ()
        hosts = tuple(index.get(host or "") for host in former)
        return propose(ledger, request, strategy, timing, learn=learn, hosts=hosts)

    def suggest(self, strategy: Strategy, date: Callable[[float], datetime]) -> Suggestions:
        quick = strategy.quick()
        return suggest(self.ledger, self.request, quick, self.allowance, self.timing, date)

    def judged(self, ledger: Ledger, proposal: Proposal) -> Decision:
        return self.allowance.applied(ledger, judge(ledger, proposal))

    def is_outdated_by(self, ledger: Ledger) -> bool:
        """The run that it is about has begun, ended or failed since."""

        def phase(of: Ledger) -> tuple[int, bool] | None:
            lease = of.leases.get(self.request.id)
            return (lease.run, lease.start_s <= of.now_s) if lease else None

        return phase(self.ledger) != phase(ledger)


class Decisions:
    def __init__(
        self,
        bookings: Bookings,
        tenants: Tenants,
        holds: Holds,
        mover: Mover,
        observers: Observers,
        clock: SiteClock,
    ) -> None:
        self._holds, self._observers, self._clock = holds, observers, clock
        self._bookings = bookings
        self._mover = mover
        self._tenants = tenants

    def repeated(self, request: Request, tenant: str) -> Outcome | None:
        """The answer to a request that was made before, which changes nothing."""
        if (record := self._bookings.find(request.id)) is None:
            return None
        restarted = request.with_code(None).model_copy(update={"start": record.request.start})
        is_same = record.tenant == tenant and record.request == restarted
        # Once it has begun, the same "22:00" means another day.
        if is_same and request.start != record.request.start and not record.has_begun:
            raise DuplicateError(f"{request.id} is booked for another start; an update moves it")
        if not is_same:
            advice = "; an update changes it" if record.tenant == tenant else ""
            raise DuplicateError(
                f"duplicate id {request.id!r}: it belongs to a different request{advice}"
            )
        was_admitted = record.duration_s > 0 and record.state not in _CUT_SHORT
        ledger = self._bookings.ledger
        hosts = ledger.first_host_ids(record.id) if record.is_reserved else list(record.hosts)
        outcome = Outcome(
            id=record.id,
            admitted=was_admitted,
            state=record.state,
            repeated=True,
            hosts=hosts if was_admitted else [],
            reason=record.reason,
        )
        return dates.dated(outcome, ledger, self._clock)

    def open_case(self, request: Request, tenant: str, record: LeaseRecord | None = None) -> Case:
        if record is None:
            self.require_capacity(request)
            self._mover.mend()
        timing = NOW if record else self.timing(request)
        ledger, allowance = self._bookings.ledger.copy(), self._tenants.allowance(tenant, record)
        return Case(request, tenant, ledger, allowance, record, timing)

    def require_capacity(self, request: Request) -> None:
        """Each run of a repeat counts."""
        others = (record for record in self._bookings.leases if record.id != request.id)
        points = sum(len(record.hosts) * max(len(record.plan), 1) for record in others)
        if points + len(request.points) * request.times > MAX_OPEN_POINTS:
            raise BusyError(f"the site is at its limit of {MAX_OPEN_POINTS:,} open points")

    def timing(self, request: Request) -> Timing:
        clock, now_s = self._clock, self._bookings.ledger.now_s
        delays_s = schedule.delays_s(request, clock.wall_at(now_s), clock.speed)
        return Timing([dated_s(now_s, s) if request.start else now_s + s for s in delays_s])

    def open_extension(self, name: str, extra_s: float, caller: str) -> Case:
        self._mover.mend()
        record = self._bookings.lease(name, caller)
        _require_held(record)
        if record.duration_s + extra_s > MAX_DURATION_S:
            raise InputError("a lease may last ten years at most")
        if record.plan[1:] and extra_s > (gap_s := record.plan[1].start_s - record.end_s):
            raise InputError(f"{name}: its next run starts {format_duration(gap_s)} after this one")
        allowance = self._tenants.allowance(record.tenant, record).after(record.granted_s)
        ledger, timing = self._bookings.ledger.copy(), Timing(extra_s=extra_s)
        return Case(record.placeable, record.tenant, ledger, allowance, record, timing)

    def preview(self, case: Case, proposal: Proposal) -> Outcome:
        return self.outcome(case.ledger, case.judged(case.ledger, proposal))

    def outcome(self, before: Ledger, decision: Decision) -> Outcome:
        outcome = outcome_of(before, decision, self._holds.excuse)
        return dates.dated(outcome, decision.ledger, self._clock) if decision.admitted else outcome

    def conclude(self, case: Case, proposal: Proposal, queue_s: float = 0) -> Outcome:
        """Judge a proposal on the ledger as it is by now. Any change is stored on return."""
        self._bookings.advance()
        before, record, extra_s = self._bookings.ledger, case.record, case.timing.extra_s
        if record is None and self._tenants.is_revoked(case.tenant):  # while it waited its turn
            raise ForbiddenError("the token is not valid")
        if record and extra_s:
            _require_held(record)
            if record.run != case.ledger.leases[record.id].run:
                raise InputError(f"{record.id}: the run has ended, and cannot be extended")
        decision = case.judged(before, proposal)
        outcome = self.outcome(before, decision)
        if decision.admitted:
            record = record or self._new_record(case)
            changes: dict[str, object] = {
                "duration_s": record.duration_s + (extra_s or case.request.duration_s)
            }
            if not extra_s:
                changes |= {"state": first_state(outcome), "reason": "", "gives_up_s": None}
            moves = self._bookings.commit(decision.ledger, {record: changes})
            record.finished.clear()
            announce.decision(outcome, case.tenant, extra_s)
            self._mover.disturb(record)
            self._mover.follow_up(moves, cause=record.id)
        elif record is None and queue_s and self._could_fit_later(case):
            record = self._enqueue(case, outcome.reason, queue_s)
        elif record is None or extra_s:
            announce.decision(outcome, case.tenant, extra_s)
        else:  # it stays in the queue, perhaps for another cause, which is not worth a write
            record.reason = outcome.reason
        if not extra_s and (decision.admitted or record is None):
            for observe in self._observers.of_decisions:
                observe(decision)
        outcome.state = record.state if record else None
        return outcome

    def cancel(self, name: str, caller: str = OPERATOR) -> LeaseRecord:
        record = self._bookings.lease(name, caller)
        if record.state.holds_resources or record.state is LeaseState.QUEUED:
            self._mover.close(record, LeaseState.CANCELLED)
        return record

    def revoke(self, tenant: str) -> None:
        """What runs goes on to its end, but nothing new starts for it."""
        self._tenants.revoke(tenant)
        self._bookings.advance()
        for record in (record for record in self._bookings.leases if record.tenant == tenant):
            if record.is_ahead:
                self._bookings.close(record, LeaseState.CANCELLED, "its tenant's token was revoked")
            elif later := self._bookings.ledger.runs_of(record.id)[1:]:
                ledger = self._bookings.ledger.copy()
                for name in later:
                    ledger.close(name)
                self._bookings.commit(ledger)

    def _new_record(self, case: Case) -> LeaseRecord:
        record = self._bookings.new_record(case.request, case.tenant)
        record.keep_alive_s = case.keep_alive_s
        return record

    def _could_fit_later(self, case: Case) -> bool:
        is_covered = all(case.ledger.network.covering(case.request, reachable_only=False))
        return is_covered and self._tenants.could_ever_allow(case.tenant, case.request)

    def _enqueue(self, case: Case, reason: str, queue_s: float) -> LeaseRecord:
        waiting = (record for record in self._bookings.leases if record.is_waiting)
        if sum(record.tenant == case.tenant for record in waiting) >= MAX_QUEUED:
            raise BusyError(f"a tenant may have {MAX_QUEUED} requests in the queue at most")
        record, ledger = self._new_record(case), self._bookings.ledger
        until = dict.fromkeys(["end_s", "gives_up_s"], ledger.now_s + queue_s)
        self._bookings.commit(ledger, {record: {**until, "reason": reason}})
        announce.queued(record)
        return record


def first_state(outcome: Outcome) -> LeaseState:
    """Clients of release 0.1 know no other state that fits a reservation."""
    return LeaseState.QUEUED if outcome.starts_at else LeaseState.DEPLOYING


def _require_held(record: LeaseRecord) -> None:
    if not (record.state.holds_resources or record.is_reserved):
        raise InputError(f"{record.id} is {record.state}, and cannot be extended")
