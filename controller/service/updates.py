"""A new program, settings or needs for a lease that keeps its id, checkpoints and data."""

from dataclasses import dataclass, replace

from controller.admission.decide import Proposal, judge
from controller.admission.outcome import outcome_of
from controller.errors import InputError
from controller.model.duration import format_duration
from controller.model.request import Request
from controller.service.decisions import Case
from controller.service.leases import announce
from controller.service.leases.bookings import Bookings
from controller.service.leases.records import LeaseRecord
from controller.service.leases.tenants import Tenants
from controller.service.nodes.holds import Holds
from controller.service.output.lease_logs import LeaseNotes
from controller.service.placement.mover import Mover
from controller.service.placement.replanner import Replanner
from controller.views import LeaseState, Outcome

_QUIET_KEYS = {"duration_s", "on_crash", "points_per_node"}  # no running program depends on these


@dataclass(frozen=True)
class Updates:
    bookings: Bookings
    tenants: Tenants
    holds: Holds
    replanner: Replanner
    mover: Mover
    notes: LeaseNotes

    def open(self, request: Request, caller: str) -> Case | Outcome:
        """An outcome where there is nothing to decide."""
        self.mover.mend()
        record = self.bookings.lease(request.id, caller)
        if request.points != record.request.points:
            raise InputError(f"{record.id}: points: cannot be changed; ask for another lease")
        if record.state is LeaseState.QUEUED:
            self.bookings.commit(self.bookings.ledger, {record: {"request": request}})
            self.bookings.revision += 1
            return Outcome(id=record.id, admitted=False, state=record.state, reason="updated")
        _require_updatable(record)
        has_failed = record.state is LeaseState.FAILED
        if not (has_failed or record.crashed_on) and request.with_code(None) == record.request:
            hosts, state = list(record.hosts), record.state
            return Outcome(id=record.id, admitted=True, state=state, repeated=True, hosts=hosts)

        ledger, extra_s = self.bookings.ledger.copy(), _extra_s(record, request)
        left_s = record.unused_s if has_failed else record.end_s - ledger.now_s
        if left_s + extra_s <= 0:
            run = format_duration(record.duration_s - left_s)
            raise InputError(f"{record.id}: duration: it has already run for {run}")
        if has_failed:
            allowance = self.tenants.allowance(record.tenant)
            allowance = allowance._replace(
                duration_s=allowance.duration_s - (record.duration_s - left_s)
            )
            rest = request.model_copy(update={"duration_s": left_s + extra_s})
            return Case(rest, record.tenant, ledger, allowance, record, update=request)
        allowance = self.tenants.allowance(record.tenant, record)
        return Case(request, record.tenant, ledger, allowance, record, extra_s, request)

    def conclude(self, case: Case, proposal: Proposal) -> Outcome | None:
        """Any change is stored on return. None if the lease has ended or failed meanwhile."""
        self.bookings.advance()
        before, record, request = self.bookings.ledger, case.record, case.update
        assert record is not None
        assert request is not None
        if (record.id in before.leases) != (record.id in case.ledger.leases):
            return None
        decision = judge(before, proposal)
        if decision.admitted and record.left_out:
            decision = replace(decision, ledger=self.replanner.refilled(decision.ledger))
        decision = case.allowance.applied(before, decision)
        outcome = outcome_of(before, decision, case.extra_s, self.holds.excuse)
        if decision.admitted:
            changed = _changed(record.request, request)
            restarts = record.state is LeaseState.FAILED or not _QUIET_KEYS.issuperset(changed)
            restarts |= bool(record.left_out)
            old = before.leases[record.id].request if record.id in before.leases else request
            new = decision.ledger.leases[record.id].request
            record.has_shrunk |= new.memory_kb < old.memory_kb or new.cpu_mips < old.cpu_mips
            changes = {
                "request": request,
                "revision": record.revision + restarts,
                "duration_s": record.duration_s + _extra_s(record, request),
                "state": LeaseState.DEPLOYING,
                "reason": "",
                "crashed_on": {},
                "left_out": frozenset(),
            }
            moves = self.bookings.commit(decision.ledger, {record: changes})
            record.finished.clear()
            if restarts:
                self.notes.forget_error(record)
            for point, host in enumerate(record.hosts):
                self.notes.add(record, point, host, f"updated: {', '.join(changed) or 'no key'}")
        announce.update(outcome, record)
        if decision.admitted:
            self.mover.disturb(record)
            self.mover.follow_up(moves, cause=record.id)
        outcome.state = record.state
        return outcome


def _changed(old: Request, new: Request) -> list[str]:
    return [key for key in Request.model_fields if getattr(old, key) != getattr(new, key)]


def _extra_s(record: LeaseRecord, request: Request) -> float:
    """A duration that is as it was submitted leaves any extensions in place."""
    is_changed = request.duration_s != record.request.duration_s
    return request.duration_s - record.duration_s if is_changed else 0


def _require_updatable(record: LeaseRecord) -> None:
    has_time = record.state is LeaseState.FAILED and record.unused_s > 0
    if not (record.state.holds_resources or has_time):
        raise InputError(f"{record.id} is {record.state}, and cannot be updated")
