"""Leases that last only while their holder keeps saying that it is there."""

from controller.model.duration import format_duration
from controller.service.leases.bookings import Bookings
from controller.service.leases.records import LeaseRecord
from controller.service.placement.mover import Mover
from controller.views import LeaseState
from node_agent.clock import Clock


class Lapses:
    def __init__(self, bookings: Bookings, mover: Mover, clock: Clock) -> None:
        self._bookings, self._mover, self._clock = bookings, mover, clock

    def keep_alive(self, name: str, caller: str) -> LeaseRecord:
        record = self._bookings.lease(name, caller)
        record.kept_alive_at = self._clock.time()
        return record

    def excuse_silence(self) -> None:
        """We could not listen, so each holder gets its whole time again."""
        for record in self._bookings.leases:
            record.kept_alive_at = None

    def review(self) -> None:
        now = self._clock.time()
        for record in self._bookings.leases:
            if not (record.keep_alive_s and (record.state.holds_resources or record.is_ahead)):
                continue
            if record.kept_alive_at is None:
                record.kept_alive_at = now
            elif now - record.kept_alive_at > record.keep_alive_s:
                silence = format_duration(record.keep_alive_s)
                reason = f"it lapsed: its holder did not keep it alive for {silence}"
                self._mover.close(record, LeaseState.CANCELLED, reason)
