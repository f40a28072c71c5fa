"""The ledger and the lease records, kept in step with each other and with the disk."""

from collections.abc import Callable, Iterable, Set
from dataclasses import replace
from random import Random

from controller.admission.decision import Move
from controller.admission.recovery import restore, snapshot
from controller.errors import InputError
from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.model.request import Request
from controller.model.site import Site
from controller.service.records import LeaseRecord, OpenLeases
from controller.service.site_clock import SiteClock
from controller.service.store import Store, books_fact
from controller.views import LeaseState


class Books:
    def __init__(self, site: Site, store: Store, clock: SiteClock, random: Random) -> None:
        if (owner := store.fact("site", site.name)) != site.name:
            raise InputError(
                f"{store.database.path.parent}: holds the state of site {owner!r}, "
                f"not {site.name!r}; give each site a state folder of its own"
            )
        self.leases = OpenLeases(store.open_leases())
        self.on_final: Callable[[LeaseRecord], None] = lambda record: None
        self._store = store
        self._clock = clock
        self._unsaved: set[LeaseRecord] = set()
        self._corrected = False
        self._disturbed: set[int] = set()
        # Nodes may still run tasks from a state that was wiped or rolled back. The jump keeps
        # new task numbers clear of those.
        self._next_task: int = store.fact("next_task", 0) + random.randrange(1, 2**24)

        network = Network(site, set(store.fact("excluded", [])))
        self.ledger = Ledger(network, clock.now_s())
        # Every battery that we have known: a node may leave the site file and come back.
        self._known_j: dict[str, float] = {}
        if saved := store.books(self.leases):
            self._known_j = dict(saved[0].energy_j)
            clock.resume(saved[0].now_s, saved[1])
            self.ledger = restore(network, saved[0])
        self.commit(self.ledger)

    @property
    def has_unsaved(self) -> bool:
        return bool(self._unsaved) or self._corrected

    def find(self, name: str) -> LeaseRecord | None:
        return self.leases.by_id.get(name) or self._store.find(name)

    def owner_of(self, task: int) -> LeaseRecord | None:
        return self.leases.by_task.get(task) or self._store.owner_of(task)

    def correct_battery(self, node: int, change_j: float) -> None:
        self.ledger.correct(node, change_j)
        self._corrected = True

    def advance(self) -> None:
        """Bring the ledger up to now. Passing time needs no save: a restart replays it."""
        ledger = self.ledger.copy()
        for name in ledger.advance(self._clock.now_s()):
            self.set_state(self.leases.by_id[name], LeaseState.ENDING)
        self._adopt(ledger)

    def set_state(self, record: LeaseRecord, state: LeaseState, reason: str = "") -> None:
        """For what nodes report. It reaches the disk with the next commit."""
        record.state, record.reason = state, reason
        self._unsaved.add(record)

    def interrupt(self, record: LeaseRecord) -> None:
        record.interrupted = True
        self._unsaved.add(record)

    def admit(self, request: Request, ledger: Ledger) -> list[Move]:
        end_s = ledger.leases[request.id].end_s
        record = LeaseRecord(request, self._next_task, end_s, ledger.host_ids(request.id))
        self._next_task += len(request.points)
        moves = self.commit(ledger, [record])
        record.request = request.with_code(None)
        self.leases.add(record)
        return moves

    def close(self, record: LeaseRecord, state: LeaseState, reason: str = "") -> None:
        """End a lease before its time."""
        ledger = self.ledger.copy()
        if record.id in ledger.leases:
            ledger.close(record.id)
        self.commit(ledger, [replace(record, state=state, reason=reason)])
        record.state, record.reason = state, reason
        self._retire(record)

    def commit(self, ledger: Ledger, also: Iterable[LeaseRecord] = ()) -> list[Move]:
        """Store a ledger and then adopt it. On a StoreError, nothing has changed."""
        moved = {
            record: hosts
            for record in self.leases
            if record.id in ledger.leases and (hosts := ledger.host_ids(record.id)) != record.hosts
        }
        taken = snapshot(ledger)
        self._known_j |= taken.energy_j
        facts = {
            "site": ledger.network.site.name,
            "books": books_fact(replace(taken, energy_j=self._known_j), self._clock.moment()),
            "excluded": sorted(ledger.network.excluded),
            "next_task": self._next_task,
        }
        rewritten = [replace(record, hosts=hosts) for record, hosts in moved.items()]
        self._store.save(facts, [*self._unsaved, *rewritten, *also])

        self._adopt(ledger)
        for record in sorted(self._unsaved, key=lambda record: record.first_task):
            if record.state.is_final:
                self._retire(record)
        self._unsaved.clear()
        self._corrected = False
        return [move for record, hosts in moved.items() for move in _rehost(record, hosts)]

    def take_disturbed(self) -> Set[int]:
        """The nodes whose duties have changed since the last call."""
        disturbed, self._disturbed = self._disturbed, set()
        return disturbed

    def _adopt(self, ledger: Ledger) -> None:
        before, self.ledger = self.ledger, ledger
        if before.network is not ledger.network:
            self._disturbed = set(range(ledger.network.size))
        elif before.served != ledger.served:
            pairs = enumerate(zip(before.served, ledger.served, strict=True))
            self._disturbed.update(node for node, (old, new) in pairs if old is not new)

    def _retire(self, record: LeaseRecord) -> None:
        self.leases.discard(record)
        self.on_final(record)


def _rehost(record: LeaseRecord, hosts: tuple[str | None, ...]) -> list[Move]:
    pairs = enumerate(zip(record.hosts, hosts, strict=True))
    moves = [Move(record.id, point, old, new) for point, (old, new) in pairs if old != new]
    record.hosts = hosts
    for move in moves:
        record.handovers.pop(move.point, None)
    return moves
