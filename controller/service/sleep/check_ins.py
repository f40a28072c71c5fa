"""Knows when each sleeping node is due, and notices those that do not come."""

import math
from collections.abc import Mapping
from functools import cached_property

from controller.events import EventLog
from controller.model.check_ins import Schedule, schedule_of
from controller.model.ledger import Ledger
from controller.service.leases.bookings import Bookings
from controller.service.leases.site_clock import SiteClock
from controller.service.nodes.fleet import Fleet, Member
from controller.service.nodes.presence import MISSED_BEATS, MISSED_CHECK_INS, Asleep

# Real seconds for which a late node is awaited after the window. A radio node may need a new route.
_LEAST_GRACE_S, _RADIO_GRACE_S = 3, 60

log = EventLog(__name__)


class Agenda:
    """When each node is next needed, by one ledger."""

    def __init__(self, ledger: Ledger, *, with_relays: bool = True) -> None:
        self._ledger, self._with_relays = ledger, with_relays

    def ready_s(self, name: str, schedule: Schedule) -> float:
        """The end of the node's next check-in, or the start of work that is booked before that."""
        check_in_s = schedule.next_s(self._ledger.now_s) + schedule.window_s
        return min(check_in_s, self._starts_s.get(self._ledger.network.index[name], math.inf))

    @cached_property
    def _starts_s(self) -> Mapping[int, float]:
        ledger, found = self._ledger, dict[int, float]()
        for stay in (stay for stays in ledger.stays for stay in stays) if ledger.ahead else ():
            nodes = ledger.network.routes[stay.host].nodes if self._with_relays else [stay.host]
            for node in nodes if stay.from_s > ledger.now_s else ():
                found[node] = min(found.get(node, math.inf), stay.from_s)
        return found


class CheckIns:
    def __init__(self, bookings: Bookings, fleet: Fleet, clock: SiteClock) -> None:
        self._bookings, self._fleet, self._clock = bookings, fleet, clock

    def presume_asleep(self) -> None:
        """Count the nodes that an earlier run sent down as asleep, unless they are heard or needed.

        Their times follow from the schedule and the bookings, so no check-in is ever stored.
        Off the radio, a relay's duties say nothing: a route works even if it was laid through one
        that slept.
        """
        ledger = self._bookings.ledger
        of_all, of_hosts = Agenda(ledger), Agenda(ledger, with_relays=False)
        for member in self._fleet.members.values():
            number = ledger.network.index[member.id]
            on_radio = ledger.network.nodes[number].on_radio
            is_needed = ledger.is_awake(number) if on_radio else ledger.hosted[number]
            if member.check_in_s and member.report is None and not is_needed:
                schedule = schedule_of(member.check_in_s, on_radio=on_radio)
                ready_s = (of_all if on_radio else of_hosts).ready_s(member.id, schedule)
                self._fleet.set_asleep(member, Asleep(schedule, ready_s))

    def review(self) -> None:
        now, now_s = self._clock.real.time(), self._bookings.ledger.now_s
        for member, asleep in self._fleet.sleepers():
            if now_s >= asleep.due_s and asleep.due_at is None:
                asleep.due_at = now
            if now_s >= asleep.ready_s and asleep.late_at is None:
                asleep.late_at = now
            if asleep.late_at is not None and now >= asleep.late_at + self._grace_s(member, asleep):
                self._miss(member, asleep)

    def excuse_silence(self) -> None:
        """We could not listen, so a node that came meanwhile may have given up on us."""
        ledger = self._bookings.ledger
        for member, asleep in self._fleet.sleepers():
            asleep.late_at = None
            is_needed = ledger.is_awake(ledger.network.index[member.id])
            if asleep.ready_s <= ledger.now_s and not is_needed:
                self._expect_next(member, asleep, asleep.missed)

    def _grace_s(self, member: Member, asleep: Asleep) -> float:
        network = self._bookings.ledger.network
        half_s = asleep.schedule.period_s / 2 / self._clock.speed
        usual_s = MISSED_BEATS * member.period_s
        if network.on_radio[network.index[member.id]]:
            return max(usual_s, min(half_s, _RADIO_GRACE_S))
        return max(min(usual_s, half_s), _LEAST_GRACE_S)

    def _miss(self, member: Member, asleep: Asleep) -> None:
        if asleep.missed + 1 >= MISSED_CHECK_INS:
            self._fleet.lose(member, reason=f"missed {MISSED_CHECK_INS} check-ins in a row")
            return
        due_s = self._expect_next(member, asleep, asleep.missed + 1)
        log.warning("node.missed", node=member.id, until=self._clock.date(due_s).isoformat())

    def _expect_next(self, member: Member, asleep: Asleep, missed: int) -> float:
        schedule = asleep.schedule
        due_s = schedule.next_s(self._bookings.ledger.now_s)
        self._fleet.set_asleep(member, Asleep(schedule, due_s + schedule.window_s, missed))
        return due_s
