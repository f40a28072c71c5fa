"""Requests that wait for room. Each holds the earliest start that fits, and may only move up.

A place is a reservation in the ledger, so later requests can fill only the gaps around it. This
is what batch schedulers call conservative backfilling.
"""

from dataclasses import replace

from controller.admission.decide import Proposal
from controller.admission.earliest import admitted, earliest
from controller.admission.recovery import closed_out
from controller.admission.runs import Timing
from controller.model.ledger import Ledger
from controller.service.decisions import Case, Decisions
from controller.service.leases import announce
from controller.service.leases.bookings import Bookings
from controller.service.leases.records import LeaseRecord
from controller.service.leases.site_clock import SiteClock
from controller.service.placement.mover import Mover
from controller.strategies.base import Refusal, Strategy
from controller.views import LeaseState

_LEAST_GAIN_S = 1.0


def propose_starts(case: Case, strategy: Strategy, *, only_now: bool) -> list[Proposal]:
    """For now; and if that is refused, for a start that is better than the one it holds."""
    ledger, request, record = case.ledger, case.request, case.record
    now = admitted(ledger, request, strategy, case.timing, case.allowance)
    if only_now or not isinstance(now.answer, Refusal):
        return [now]
    assert record is not None
    place = ledger.leases.get(request.id)
    latest_s = place.start_s - _LEAST_GAIN_S if place else record.gives_up_s or 0
    later = earliest(ledger, request, strategy, case.timing, case.allowance, latest_s)
    return [now, later] if later else [now]


def _is_shaky(ledger: Ledger, name: str) -> bool:
    """A node that its place needs has failed, reads low, or is booked out."""
    stays = [stay for stay, _ in closed_out(ledger)]
    stays += [each.stay for node in ledger.overpromised() for each in ledger.expected[node]]
    return bool(ledger.leases[name].open_points()) or any(stay.name == name for stay in stays)


class Queue:
    def __init__(
        self, bookings: Bookings, decisions: Decisions, mover: Mover, clock: SiteClock
    ) -> None:
        self._bookings, self._decisions, self._mover = bookings, decisions, mover
        self._clock = clock

    def waiting(self) -> list[LeaseRecord]:
        """Oldest first."""
        return [record for record in self._bookings.leases if record.is_waiting]

    def vacate_shaky(self) -> None:
        """The youngest first, since what it gives back may be enough for the others."""
        if waiting := self.waiting():
            self._mover.mend()
        for record in reversed(waiting):
            ledger = self._bookings.ledger
            if record.is_waiting and record.id in ledger.leases and _is_shaky(ledger, record.id):
                self._bookings.vacate(record)

    def open_case(self, record: LeaseRecord) -> Case | None:
        """None if it waits no longer."""
        self._bookings.advance()
        if not record.is_waiting:
            return None
        case = self._decisions.open_case(record.request, record.tenant, record)
        return replace(case, timing=Timing([case.ledger.now_s]))

    def conclude(self, case: Case, proposal: Proposal) -> None:
        self._bookings.advance()
        before, record = self._bookings.ledger, case.record
        if not (record and record.is_waiting):  # cancelled, or its start has come
            return
        if proposal.timing.starts_s[0] <= before.now_s:
            self._decisions.conclude(case, proposal)
            return
        decision = case.judged(before, proposal)
        if decision.admitted:
            moves = self._bookings.commit(decision.ledger, {record: {}})
            announce.placed(record, self._clock.date(proposal.timing.starts_s[0]))
            self._mover.follow_up(moves, cause=record.id)

    def expire(self) -> None:
        for record in self.waiting():
            if (record.gives_up_s or 0) <= self._bookings.ledger.now_s:
                self._bookings.close(record, LeaseState.EXPIRED, f"never admitted: {record.reason}")
