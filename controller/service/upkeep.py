"""Which nodes are in service, and new hosts for the points of those that are not."""

import structlog

from controller.admission.recovery import refill, restore, snapshot
from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.service.books import Books
from controller.service.fleet import Fleet, Member
from node_agent.clock import Clock

GRACE_BEATS = 3  # an offline node keeps its duties for this many more heartbeat periods
REFUSAL_BEATS = 12  # a node that could not start a point gets no other for this long

log = structlog.get_logger(__name__)


class Upkeep:
    def __init__(self, books: Books, fleet: Fleet, clock: Clock) -> None:
        self._books = books
        self._fleet = fleet
        self._clock = clock
        self._refused_until: dict[str, float] = {}
        self._last_try: object = None

    def note_refusal(self, member: Member) -> None:
        self._refused_until[member.id] = self._clock.time() + REFUSAL_BEATS * member.period_s

    def mended(self) -> Ledger | None:
        """A ledger that suits the fleet as it is now, if the present one does not."""
        ledger = self._books.ledger
        excluded = {member.id for member in self._fleet.members.values() if self._is_out(member)}
        rerouted = excluded != ledger.network.excluded
        if rerouted:
            ledger = restore(Network(ledger.network.site, excluded), snapshot(ledger))
        ledger.barred = self._barred(ledger.network)

        unplaced = sum(lease.hosts.count(None) for lease in ledger.leases.values())
        # Trying again is pointless until something has changed.
        situation = (ledger.network, ledger.barred, ledger.served)
        if unplaced and situation != self._last_try:
            refilled = refill(ledger)
            if refilled.leases != ledger.leases:
                return refilled
            self._last_try = situation
        return ledger if rerouted else None

    def _is_out(self, member: Member) -> bool:
        if member.online:
            return False
        ledger = self._books.ledger
        has_duties = ledger.is_awake(ledger.network.index[member.id])
        offline_s = self._clock.time() - member.changed_at
        return not has_duties or offline_s >= GRACE_BEATS * member.period_s

    def _barred(self, network: Network) -> frozenset[int]:
        """Hosts that have just refused a point, or have an offline node on their route."""
        now = self._clock.time()
        barred = {network.index[name] for name, end in self._refused_until.items() if end > now}
        silent = {
            network.index[member.id]
            for member in self._fleet.members.values()
            if not member.online and member.id not in network.excluded
        }
        if silent:
            routes = enumerate(network.routes)
            barred.update(host for host, route in routes if not silent.isdisjoint(route.nodes))
        return frozenset(barred)
