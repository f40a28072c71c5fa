"""Which nodes are in service, and new hosts for the points of those that are not."""

from collections.abc import Set
from typing import Protocol

from controller.admission.recovery import closed_out, refill, relieve, sidestep, unhosted
from controller.admission.snapshot import restore, snapshot
from controller.model.ledger import Ledger
from controller.model.mesh import Mesh
from controller.model.network import Network
from controller.service.leases.bookings import Bookings
from controller.service.leases.site_clock import SiteClock
from controller.service.nodes.fleet import Fleet, Member
from controller.service.nodes.holds import Holds

GRACE_BEATS = 3  # an offline node keeps its duties for this many more heartbeat periods
_RETRY_S = 10


class MeshSource(Protocol):
    revision: int

    def current(self) -> Mesh: ...


class Replanner:
    def __init__(
        self, bookings: Bookings, fleet: Fleet, holds: Holds, clock: SiteClock, mesh: MeshSource
    ) -> None:
        self.mesh = mesh
        self._holds = holds
        self._bookings = bookings
        self._fleet = fleet
        self._clock = clock.real
        self._site_clock = clock
        self._last_try: object = None
        self._next_try_at = 0.0

    def refilled(self, ledger: Ledger, still_awake: Set[str] = frozenset()) -> Ledger:
        ledger.barred = self._barred(ledger.network)
        return refill(ledger, still_awake, lambda name: self._refusing(ledger.network, name))

    def mended(self) -> Ledger | None:
        """A ledger that suits the fleet as it is now, if the present one does not."""
        ledger, now = self._bookings.ledger, self._clock.time()
        ledger.barred = self._barred(ledger.network)
        out = {member.id for member in self._fleet.members.values() if self._is_out(member)}
        excluded = ledger.network.excluded
        # What failed is tried again when something has changed, or when leases have got shorter.
        begun = [each for each in ledger.closures if each.from_s <= ledger.now_s < each.to_s]
        refused = ledger.barred, self._holds.refusal_count, ledger.closures, begun
        situation = (out, ledger.network, refused, ledger.stays, ledger.overpromised())
        is_outdated = ledger.network.mesh.revision != self.mesh.revision
        if situation == self._last_try and now < self._next_try_at and not is_outdated:
            return None
        self._last_try, self._next_try_at = situation, now + _RETRY_S

        mended = sidestep(ledger)
        needed = (node for stay, node in closed_out(mended, begun) if stay.from_s <= ledger.now_s)
        out = out | {ledger.network.ids[node] for node in needed}
        if is_outdated or not out <= excluded:
            mended = self._rerouted(mended, out | excluded)
        if not excluded <= out:
            # A node that returns changes routes too. It waits if that would cost a point its host.
            with_returns = self._rerouted(mended, out)
            if unhosted(with_returns) <= unhosted(mended):
                mended = with_returns
        if mended.network is ledger.network and unhosted(mended):
            refilled = self.refilled(mended)
            mended = refilled if refilled.leases != mended.leases else mended
        mended = relieve(mended, lookahead_s=2 * _RETRY_S * self._site_clock.speed)
        return None if mended is ledger else mended

    def _rerouted(self, ledger: Ledger, excluded: Set[str]) -> Ledger:
        """A radio node forgoes a better parent if that would cost more points their hosts."""
        taken, mesh, site = snapshot(ledger), self.mesh.current(), ledger.network.site

        def on(mesh: Mesh) -> Ledger:
            return self.refilled(restore(Network(site, excluded, mesh), taken), taken.awake)

        best = on(mesh)
        if not mesh.parents or unhosted(best) <= unhosted(ledger):
            return best
        return min(best, on(mesh.pinned()), key=lambda each: len(unhosted(each)))

    def _is_out(self, member: Member) -> bool:
        ledger = self._bookings.ledger
        if member.id in self._holds.drained or member.id in self._holds.removed:
            return True
        if self._holds.closed_for_s(member):
            # The ledger keeps all off it, and what is booked on it for later stands. It leaves the
            # routes only if something that runs has found no way around it.
            return member.id in ledger.network.excluded
        if member.online:
            return member.id in ledger.network.excluded and self._holds.is_flapping(member)
        has_duties = ledger.is_awake(ledger.network.index[member.id])
        offline_s = self._clock.time() - member.changed_at
        return not has_duties or offline_s >= GRACE_BEATS * member.period_s

    def _refusing(self, network: Network, lease: str | None) -> frozenset[int]:
        return frozenset(network.index[node] for node in self._holds.refusals(lease))

    def _barred(self, network: Network) -> frozenset[int]:
        """Hosts that would not wake, keep going offline, or have an offline node on the route."""
        barred = set(self._refusing(network, None))
        flapping = filter(self._holds.is_flapping, self._fleet.members.values())
        barred.update(network.index[member.id] for member in flapping)
        silent = {
            network.index[member.id]
            for member in self._fleet.members.values()
            if not member.online and member.id not in network.excluded
            if not self._holds.closed_for_s(member)
        }
        if silent:
            barred.update(network.behind(silent))
        return frozenset(barred)
