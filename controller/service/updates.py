"""A new program, settings, needs or start for a lease that keeps its id, checkpoints and data."""

from dataclasses import dataclass, replace

from controller.admission.decide import Proposal, judge
from controller.admission.runs import Timing
from controller.errors import InputError
from controller.model.duration import format_duration
from controller.model.request import Request
from controller.service.decisions import Case, Decisions, first_state
from controller.service.leases import announce
from controller.service.leases.bookings import Bookings
from controller.service.leases.records import LeaseRecord
from controller.service.leases.tenants import Tenants
from controller.service.output.lease_logs import LeaseNotes
from controller.service.placement.mover import Mover
from controller.service.placement.replanner import Replanner
from controller.views import REQUEUED, LeaseState, Outcome

_START_KEYS, _REPEAT_KEYS = ("start", "start_in_s", "zone"), ("every_s", "times")
# No running program depends on these.
_QUIET_KEYS = {"duration_s", "on_crash", "points_per_node", "nearest", "exclusive"}


@dataclass(frozen=True)
class Updates:
    bookings: Bookings
    tenants: Tenants
    decisions: Decisions
    replanner: Replanner
    mover: Mover
    notes: LeaseNotes

    def open(self, request: Request, caller: str) -> Case | Outcome:
        """An outcome where there is nothing to decide."""
        self.mover.mend()
        record = self.bookings.lease(request.id, caller)
        if request.points != record.request.points:
            raise InputError(f"{record.id}: points: cannot be changed; ask for another lease")
        if record.is_waiting:
            return self._requeue(record, request)
        _require_updatable(record)
        request = _with_booked_times(record, request)
        has_failed = record.state is LeaseState.FAILED
        is_same = (
            not (has_failed or record.crashed_on) and request.with_code(None) == record.request
        )
        if is_same and (outcome := self.decisions.repeated(request, record.tenant)):
            return outcome

        ledger = self.bookings.ledger.copy()
        allowance = self.tenants.allowance(record.tenant, record)
        if timing := self._new_times(record, request):
            self.decisions.require_capacity(request)
            if has_failed:
                ahead_s = len(timing.starts_s) * record.request.duration_s
                allowance = allowance.after(record.granted_s - ahead_s)
            return Case(request, record.tenant, ledger, allowance, record, timing, request)
        extra_s = _extra_s(record, request)
        left_s = (
            record.unused_s if has_failed else min(record.end_s - ledger.now_s, record.duration_s)
        )
        if left_s + extra_s <= 0:
            run = format_duration(record.duration_s - left_s)
            raise InputError(f"{record.id}: duration: it has already run for {run}")
        if has_failed:
            allowance = allowance.after(record.granted_s - left_s)
            rest = request.model_copy(update={"duration_s": left_s + extra_s})
            timing = Timing([ledger.now_s], first_run=record.run)
            return Case(rest, record.tenant, ledger, allowance, record, timing, request)
        if record.plan[1:] and record.end_s + extra_s > record.plan[1].start_s:
            raise InputError(f"{record.id}: duration: it would overlap the next run")
        allowance, timing = allowance.after(record.granted_s), Timing(extra_s=extra_s)
        return Case(request, record.tenant, ledger, allowance, record, timing, request)

    def conclude(self, case: Case, proposal: Proposal) -> Outcome | None:
        """Any change is stored on return. None if the lease has begun or ended meanwhile."""
        self.bookings.advance()
        before, record, request = self.bookings.ledger, case.record, case.update
        assert record is not None
        assert request is not None
        if case.is_outdated_by(before):
            return None
        decision = judge(before, proposal)
        if decision.admitted and record.left_out:
            decision = replace(decision, ledger=self.replanner.refilled(decision.ledger))
        decision = case.allowance.applied(before, decision)
        outcome = self.decisions.outcome(before, decision)
        if decision.admitted:
            changed = _changed(record.request, request)
            restarts = record.state is LeaseState.FAILED or not _QUIET_KEYS.issuperset(changed)
            restarts |= bool(record.left_out)
            old = before.leases[record.id].request if record.id in before.leases else request
            lease = decision.ledger.leases[record.id]
            new, is_new_run = lease.request, record.is_ahead or lease.run != record.run
            record.has_shrunk |= new.memory_kb < old.memory_kb or new.cpu_mips < old.cpu_mips
            duration_s = record.duration_s + _extra_s(record, request)
            changes = {
                "request": request,
                "revision": record.revision + restarts,
                "duration_s": lease.end_s - lease.start_s if is_new_run else duration_s,
                "state": first_state(outcome),
                "reason": "",
                "crashed_on": {},
                "left_out": frozenset(),
            }
            moves = self.bookings.commit(decision.ledger, {record: changes})
            self.bookings.revision += 1
            record.finished.clear()
            if restarts:
                self.notes.forget_error(record)
            for point, host in enumerate(record.hosts):
                self.notes.add(record, point, host, f"updated: {', '.join(changed) or 'no key'}")
        announce.update(outcome, record)
        if decision.admitted:
            self.mover.disturb(record)
            self.mover.follow_up([] if record.is_ahead else moves, cause=record.id)
        outcome.state = record.state
        return outcome

    def _requeue(self, record: LeaseRecord, request: Request) -> Outcome:
        """It looks for a place again before any request that comes after this."""
        if request.is_timed:
            raise InputError(f"{record.id}: a queued request cannot get a start or repeats")
        self.bookings.vacate(record, request=request)
        return Outcome(id=record.id, admitted=False, state=record.state, reason=REQUEUED)

    def _new_times(self, record: LeaseRecord, request: Request) -> Timing | None:
        """Of a reservation that is moved, or of the runs that a failed repeat has still ahead."""
        if record.state is LeaseState.FAILED:
            ahead = [run for run in record.plan if run.start_s > self.bookings.ledger.now_s]
            return Timing([run.start_s for run in ahead], 0, ahead[0].number) if ahead else None
        changed = _changed(record.request, request)
        if not any(key in changed for key in _START_KEYS + _REPEAT_KEYS):
            return None
        starts_s = self.decisions.timing(request).starts_s
        # An unchanged `start_in_s` counted from when it was first given.
        is_moved = "start" in changed or "start_in_s" in changed
        shift_s = 0 if is_moved else record.plan[0].start_s - starts_s[0]
        extended_s = 0 if "duration_s" in changed else record.duration_s - request.duration_s
        return Timing([start_s + shift_s for start_s in starts_s], extended_s)


def _with_booked_times(record: LeaseRecord, request: Request) -> Request:
    """What it does not give stays. So does a past start, whose "22:00" now means another day."""
    kept: tuple[str, ...] = () if "times" in request.model_fields_set else _REPEAT_KEYS
    kept += () if request.zone or not kept else ("zone",)
    if record.has_begun or (request.start is None and request.start_in_s is None):
        kept += _START_KEYS
    request = request.model_copy(update={key: getattr(record.request, key) for key in kept})
    if request.every_s and request.every_s < request.duration_s:
        raise InputError(f"{record.id}: duration: its runs would overlap")
    for key in _changed(record.request, request) if record.has_begun else ():
        if key in _REPEAT_KEYS:
            name = key.removesuffix("_s")
            raise InputError(f"{record.id}: {name}: cannot be changed once it has begun")
    return request


def _changed(old: Request, new: Request) -> list[str]:
    return [key for key in Request.model_fields if getattr(old, key) != getattr(new, key)]


def _extra_s(record: LeaseRecord, request: Request) -> float:
    """A duration that is as it was submitted leaves any extensions in place."""
    is_changed = request.duration_s != record.request.duration_s
    return request.duration_s - record.duration_s if is_changed else 0


def _require_updatable(record: LeaseRecord) -> None:
    has_time = record.state is LeaseState.FAILED and record.unused_s > 0
    if not (record.state.holds_resources or record.is_reserved or has_time):
        raise InputError(f"{record.id} is {record.state}, and cannot be updated")
