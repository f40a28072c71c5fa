"""Deciding on a request or an extension, and booking, queueing or cancelling it.

A request that needs a decision becomes a `Case`. Its `propose` is slow and touches nothing of
the controller's, so it may run in a thread. `conclude` then acts on the proposal.
"""

from dataclasses import dataclass

from controller.admission.decide import Proposal, judge, propose
from controller.admission.outcome import outcome_of
from controller.admission.quota import Allowance
from controller.admission.suggest import suggest
from controller.errors import BusyError, DuplicateError, ForbiddenError, InputError
from controller.model.ledger import Ledger
from controller.model.request import MAX_DURATION_S, Request
from controller.service.leases import announce
from controller.service.leases.bookings import Bookings
from controller.service.leases.records import OPERATOR, LeaseRecord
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
    extra_s: float = 0
    update: Request | None = None  # as the tenant gave it

    def propose(self, strategy: Strategy, *, learn: bool = False) -> Proposal:
        takes_more = self.extra_s > 0 or self.request.id not in self.ledger.leases
        if takes_more and (objection := self.allowance.objection(self.request, self.extra_s)):
            return Proposal(self.request, Refusal(objection), strategy.name, 0)
        index = self.ledger.network.index
        former = self.record.hosts if self.record and self.update else ()
        hosts = tuple(index.get(host or "") for host in former)
        return propose(
            self.ledger, self.request, strategy, learn=learn, extra_s=self.extra_s, hosts=hosts
        )

    def suggest(self, strategy: Strategy) -> Suggestions:
        return suggest(self.ledger, self.request, strategy.quick(), self.allowance)


class Decisions:
    def __init__(
        self, bookings: Bookings, tenants: Tenants, holds: Holds, mover: Mover, observers: Observers
    ) -> None:
        self._holds, self._observers = holds, observers
        self._bookings = bookings
        self._mover = mover
        self._tenants = tenants

    def repeated(self, request: Request, tenant: str) -> Outcome | None:
        """The answer to a request that was made before, which changes nothing."""
        if (record := self._bookings.find(request.id)) is None:
            return None
        if record.tenant != tenant or record.request != request.with_code(None):
            advice = "; an update changes it" if record.tenant == tenant else ""
            raise DuplicateError(
                f"duplicate id {request.id!r}: it belongs to a different request{advice}"
            )
        was_admitted = record.duration_s > 0 and record.state not in _CUT_SHORT
        hosts = list(record.hosts) if was_admitted else []
        return Outcome(
            id=record.id,
            admitted=was_admitted,
            state=record.state,
            repeated=True,
            hosts=hosts,
            reason=record.reason,
        )

    def open_case(self, request: Request, tenant: str, record: LeaseRecord | None = None) -> Case:
        if (
            record is None
            and len(self._bookings.leases.by_task) + len(request.points) > MAX_OPEN_POINTS
        ):
            raise BusyError(f"the site is at its limit of {MAX_OPEN_POINTS:,} open points")
        self._mover.mend()
        return Case(
            request, tenant, self._bookings.ledger.copy(), self._tenants.allowance(tenant), record
        )

    def open_extension(self, name: str, extra_s: float, caller: str) -> Case:
        self._mover.mend()
        record = self._bookings.lease(name, caller)
        _require_held(record)
        if record.duration_s + extra_s > MAX_DURATION_S:
            raise InputError("a lease may last ten years at most")
        allowance = self._tenants.allowance(record.tenant, record)
        ledger = self._bookings.ledger.copy()
        return Case(record.placeable, record.tenant, ledger, allowance, record, extra_s)

    def preview(self, case: Case, proposal: Proposal) -> Outcome:
        decision = case.allowance.applied(case.ledger, judge(case.ledger, proposal))
        return outcome_of(case.ledger, decision, excuse=self._holds.excuse)

    def conclude(self, case: Case, proposal: Proposal, queue_s: float = 0) -> Outcome:
        """Judge a proposal on the ledger as it is by now. Any change is stored on return."""
        self._bookings.advance()
        before, record = self._bookings.ledger, case.record
        if record is None and self._tenants.is_revoked(case.tenant):  # while it waited its turn
            raise ForbiddenError("the token is not valid")
        if record and case.extra_s:
            _require_held(record)
        decision = case.allowance.applied(before, judge(before, proposal))
        outcome = outcome_of(before, decision, case.extra_s, self._holds.excuse)
        if decision.admitted:
            record = record or self._bookings.new_record(case.request, case.tenant)
            changes: dict[str, object] = {
                "duration_s": record.duration_s + (case.extra_s or case.request.duration_s)
            }
            if not case.extra_s:
                changes |= {"state": LeaseState.DEPLOYING, "reason": ""}
            moves = self._bookings.commit(decision.ledger, {record: changes})
            record.finished.clear()
            announce.decision(outcome, case.tenant, case.extra_s)
            self._mover.disturb(record)
            self._mover.follow_up(moves, cause=record.id)
        elif record is None and queue_s and self._could_fit_later(case):
            record = self._enqueue(case, outcome.reason, queue_s)
        elif record is None or case.extra_s:
            announce.decision(outcome, case.tenant, case.extra_s)
        else:  # it stays in the queue, perhaps for another cause, which is not worth a write
            record.reason = outcome.reason
        if not case.extra_s and (decision.admitted or record is None):
            for observe in self._observers.of_decisions:
                observe(decision)
        outcome.state = record.state if record else None
        return outcome

    def cancel(self, name: str, caller: str = OPERATOR) -> LeaseRecord:
        record = self._bookings.lease(name, caller)
        if record.state.holds_resources or record.state is LeaseState.QUEUED:
            self._mover.close(record, LeaseState.CANCELLED)
        return record

    def queued(self) -> list[LeaseRecord]:
        """Oldest first."""
        return [record for record in self._bookings.leases if record.state is LeaseState.QUEUED]

    def expire_queued(self) -> None:
        for record in self.queued():
            if record.end_s <= self._bookings.ledger.now_s:
                self._bookings.close(record, LeaseState.EXPIRED, f"never admitted: {record.reason}")

    def revoke(self, tenant: str) -> None:
        """Its leases run on, but nothing new starts for it."""
        self._tenants.revoke(tenant)
        for record in self.queued():
            if record.tenant == tenant:
                self._bookings.close(record, LeaseState.CANCELLED, "its tenant's token was revoked")

    def _could_fit_later(self, case: Case) -> bool:
        is_covered = all(case.ledger.network.covering(case.request, reachable_only=False))
        return is_covered and self._tenants.could_ever_allow(case.tenant, case.request)

    def _enqueue(self, case: Case, reason: str, queue_s: float) -> LeaseRecord:
        if sum(record.tenant == case.tenant for record in self.queued()) >= MAX_QUEUED:
            raise BusyError(f"a tenant may have {MAX_QUEUED} requests in the queue at most")
        record, ledger = self._bookings.new_record(case.request, case.tenant), self._bookings.ledger
        self._bookings.commit(ledger, {record: {"end_s": ledger.now_s + queue_s, "reason": reason}})
        announce.queued(record)
        return record


def _require_held(record: LeaseRecord) -> None:
    if not record.state.holds_resources:
        raise InputError(f"{record.id} is {record.state}, and cannot be extended")
