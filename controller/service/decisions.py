"""Decides on a request or an extension, and books or queues it.

A request that needs a decision becomes a `Case`. Its `propose` is slow and works on a copy of the
ledger, so it may run in a thread. `conclude` then judges the proposal by the ledger, the lease and
the quota as they are by then.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

from controller.admission.decide import NOW, Decision, Proposal, judge, propose
from controller.admission.explain import outcome_of, refused_run
from controller.admission.quota import Allowance
from controller.admission.runs import Timing, runs
from controller.admission.selection import with_points
from controller.admission.suggest import suggest, suggest_extension
from controller.errors import BusyError, DuplicateError, InputError
from controller.model import schedule
from controller.model.causes import because
from controller.model.ledger import Ledger
from controller.model.request import MAX_DURATION_S, Request
from controller.model.times import format_duration
from controller.service.leases import announce, dates
from controller.service.leases.bookings import Bookings
from controller.service.leases.changes import Observers
from controller.service.leases.lifecycle import State
from controller.service.leases.records import LeaseRecord
from controller.service.leases.site_clock import SiteClock, dated_s
from controller.service.leases.tenants import Tenants
from controller.service.nodes.holds import Holds
from controller.service.output.lease_logs import LeaseNotes
from controller.strategies.base import Refusal, Strategy
from controller.views import Outcome, Suggestions

MAX_OPEN_POINTS = 20_000
MAX_QUEUED = 100  # for each tenant


@dataclass(frozen=True)
class Case:
    request: Request
    tenant: str
    timing: Timing
    record: LeaseRecord | None  # of a queued request or a lease to change, when the case opened
    granted_s: float  # of the tenant's quota on duration, taken by that lease already
    ledger: Ledger  # a copy
    allowance: Allowance
    update: Request | None = None  # as the tenant gave it
    skipped: Sequence[str] = ()  # as in an outcome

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
        if self.timing.extra_s:
            return suggest_extension(self.ledger, self.request, quick, self.allowance, self.timing)
        return suggest(self.ledger, self.request, quick, self.allowance, self.timing, date)

    def is_outdated_by(self, ledger: Ledger) -> bool:
        """Whether the run that it is about has begun, ended or failed since."""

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
        notes: LeaseNotes,
        observers: Observers,
        clock: SiteClock,
        warn: Callable[[Sequence[str | None], float], str],
    ) -> None:
        """`warn` gives a warning, if any, for a lease on these hosts that starts so soon."""
        self._warn = warn
        self._bookings, self._tenants, self._holds = bookings, tenants, holds
        self._notes, self._observers, self._clock = notes, observers, clock

    def repeated(self, request: Request, tenant: str) -> Outcome | None:
        """The answer to a request that was made before, which changes nothing."""
        if (record := self._bookings.find(request.id)) is None:
            return None
        request = record.with_its_points(request)
        restarted = request.with_code(None).model_copy(update={"start": record.request.start})
        is_same = record.tenant == tenant and record.request == restarted
        # Once it has begun, the same "22:00" means another day.
        if is_same and request.start != record.request.start and record.state is State.RESERVED:
            raise DuplicateError(f"{request.id} is booked for another start; an update moves it")
        if not is_same:
            raise DuplicateError(f"duplicate id {request.id!r}: {_id_taken(record, tenant)}")
        is_admitted = record.duration_s > 0 and record.state not in (State.CANCELLED, State.FAILED)
        ledger = self._bookings.ledger
        hosts = ledger.first_host_ids(record.id) if record.state.is_reservation else record.hosts
        outcome = Outcome(
            id=record.id,
            admitted=is_admitted,
            state=record.state.public,
            repeated=True,
            hosts=list(hosts) if is_admitted else [],
            reason=record.reason,
        )
        return dates.dated(outcome, ledger, self._clock)

    def open(
        self,
        request: Request,
        tenant: str,
        timing: Timing = NOW,
        record: LeaseRecord | None = None,
        granted_s: float = 0,
    ) -> Case:
        allowance = self._tenants.allowance(tenant, request.id).after(granted_s)
        ledger = self._bookings.ledger.copy()
        return Case(request, tenant, timing, record, granted_s, ledger, allowance)

    def open_new(self, request: Request, tenant: str) -> Case:
        require_usable_keys(request)
        request, skipped = with_points(self._bookings.ledger, request, self._holds.excuse)
        self.require_capacity(request)
        may_wait = not (request.start or request.start_in_s)
        case = self.open(request, tenant, self.timing(request)._replace(may_wait=may_wait))
        return replace(case, skipped=skipped)

    def open_extension(self, record: LeaseRecord, extra_s: float) -> Case:
        _require_extendable(record)
        if record.duration_s + extra_s > MAX_DURATION_S:
            raise InputError("a lease may last ten years at most")
        if record.plan[1:] and extra_s > (gap_s := record.plan[1].start_s - record.end_s):
            gap = format_duration(gap_s)
            raise InputError(f"{record.id}: its next run starts {gap} after this one")
        timing = Timing(extra_s=extra_s)
        return self.open(record.placeable, record.tenant, timing, record, record.granted_s)

    def require_capacity(self, request: Request) -> None:
        """Raise if the site would have too many open points. Each run of a repeat counts."""
        others = (record for record in self._bookings.leases if record.id != request.id)
        points = sum(len(record.hosts) * (len(record.plan) or 1) for record in others)
        if points + len(request.points) * request.times > MAX_OPEN_POINTS:
            raise BusyError(f"the site is at its limit of {MAX_OPEN_POINTS:,} open points")

    def timing(self, request: Request) -> Timing:
        clock, now_s = self._clock, self._bookings.ledger.now_s
        delays_s = schedule.delays_s(request, clock.wall_at(now_s), clock.speed)
        return Timing([dated_s(now_s, s) if request.start else now_s + s for s in delays_s])

    def judge(
        self, case: Case, proposal: Proposal, amend: Callable[[Ledger], Ledger] | None = None
    ) -> Decision:
        """Hold a proposal against the ledger and the tenant's quota, as both are now."""
        ledger, request = self._bookings.ledger, case.request
        allowance = self._tenants.allowance(case.tenant, request.id).after(case.granted_s)
        if objection := allowance.objection(request, runs(ledger, request, proposal.timing)):
            proposal = replace(proposal, answer=Refusal(objection))
        decision = judge(ledger, proposal)
        if amend and decision.admitted:
            decision = replace(decision, ledger=amend(decision.ledger))
        return allowance.applied(ledger, decision)

    def outcome(self, decision: Decision, skipped: Sequence[str] = ()) -> Outcome:
        """What the tenant is told of a decision that has not been committed yet."""
        outcome = outcome_of(self._bookings.ledger, decision, self._holds.excuse)
        outcome.skipped = list(skipped)
        if decision.admitted:
            outcome = dates.dated(outcome, decision.ledger, self._clock)
            outcome.warning = self._warn(outcome.hosts, outcome.starts_in_s or 0)
        elif refused := refused_run(decision):
            outcome.refused_run, outcome.refused_run_at = refused[0], self._clock.date(refused[1])
        return outcome

    def conclude(
        self, case: Case, proposal: Proposal, queue_s: float = 0, keep_alive_s: float | None = None
    ) -> Outcome:
        """Admit, queue or reject a new request."""
        outcome = self.outcome(decision := self.judge(case, proposal), case.skipped)
        if decision.admitted:
            record = self._bookings.new_record(case.request, case.tenant, keep_alive_s)
            self.admit(record, decision, outcome)
        elif queue_s and self._could_fit_later(case):
            self._require_queue_space(case.tenant)
            record = self._bookings.new_record(case.request, case.tenant, keep_alive_s)
            record = record.queued(self._bookings.ledger.now_s + queue_s, outcome.reason)
            self._bookings.commit(None, record)
            announce.queued(record)
            outcome.state = record.state.public
        else:
            self._announce(decision, outcome, case.tenant)
            return outcome
        for line in case.skipped:
            self._notes.add(record, 0, None, f"all_nodes has skipped a node: {line}")
        return outcome

    def admit(self, record: LeaseRecord, decision: Decision, outcome: Outcome) -> None:
        """Commit the admission of a new or a queued request."""
        record = record.admitted(record.request.duration_s, starts_later=bool(outcome.starts_at))
        self._bookings.commit(decision.ledger, record, cause=because(record.id))
        outcome.state = record.state.public
        self._announce(decision, outcome, record.tenant)
        if outcome.warning:
            self._notes.add(record, 0, None, outcome.warning)

    def conclude_extension(self, case: Case, proposal: Proposal) -> Outcome:
        record, extra_s = self._bookings.lease(case.request.id), case.timing.extra_s
        _require_extendable(record)
        if record.run != case.ledger.leases[record.id].run:
            raise InputError(f"{record.id}: the run has ended, and cannot be extended")
        outcome = self.outcome(decision := self.judge(case, proposal))
        if decision.admitted:
            self._bookings.commit(
                decision.ledger, record.extended(extra_s), cause=because(record.id)
            )
            record.progress.finished.clear()
        announce.decision(outcome, case.tenant, extra_s)
        outcome.state = record.state.public
        return outcome

    def _announce(self, decision: Decision, outcome: Outcome, tenant: str) -> None:
        announce.decision(outcome, tenant)
        for observe in self._observers.of_decisions:
            observe(decision)

    def _could_fit_later(self, case: Case) -> bool:
        is_covered = all(case.ledger.network.covering(case.request, reachable_only=False))
        return is_covered and self._tenants.could_ever_allow(case.tenant, case.request)

    def _require_queue_space(self, tenant: str) -> None:
        waiting = self._bookings.leases.waiting.values()
        if sum(record.tenant == tenant for record in waiting) >= MAX_QUEUED:
            raise BusyError(f"a tenant may have {MAX_QUEUED} requests in the queue at most")


def require_usable_keys(request: Request) -> None:
    """Refuse a period that nothing would obey. Earlier releases stored such requests."""
    if request.program and request.period_s:
        raise InputError(
            f"{request.id}: period: is for the built-in sampler; a program keeps its own time, "
            "and can be given a period in [settings]"
        )
    if not request.program and (key := next(filter(_is_period, request.settings or ()), None)):
        raise InputError(
            f"{request.id}: settings.{key}: only a program reads settings; for the built-in "
            "sampler, put period_s at the top level, above [settings]"
        )


def _id_taken(record: LeaseRecord, tenant: str) -> str:
    if record.tenant != tenant:
        return "it belongs to a different request; choose another id"
    if record.is_updatable:
        return "it belongs to a different request; an update changes it"
    return f"it belongs to a different request, which is {record.state}; choose another id"


def _is_period(key: str) -> bool:
    return key.lower().startswith(("period", "interval"))


def _require_extendable(record: LeaseRecord) -> None:
    if not (record.state.is_active or record.state.is_reservation):
        raise InputError(f"{record.id} is {record.state.public}, and cannot be extended")
