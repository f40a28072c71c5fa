"""The ledger and the lease records, kept in step with each other and with the disk."""

from collections.abc import Callable, Mapping, Set
from dataclasses import replace
from random import Random
from typing import Any

import numpy as np

from controller.admission.decision import Move
from controller.admission.quota import Outlook
from controller.admission.snapshot import energies_j, restore
from controller.errors import InputError, NotFoundError
from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.model.request import Request
from controller.model.site import Site
from controller.service.leases import turns
from controller.service.leases.mesh_facts import mesh_facts, stored_mesh
from controller.service.leases.placements import changed_fields, promises
from controller.service.leases.records import OPERATOR, LeaseRecord, OpenLeases
from controller.service.leases.site_clock import SiteClock
from controller.service.leases.store import Store, bookings_fact
from controller.views import LeaseState

Changes = Mapping[LeaseRecord, Mapping[str, Any]]  # new values of fields


class Bookings:
    def __init__(
        self,
        site: Site,
        store: Store,
        clock: SiteClock,
        random: Random,
        on_final: Callable[[LeaseRecord], None],
    ) -> None:
        if (owner := store.fact("site", site.name)) != site.name:
            raise InputError(
                f"{store.database.path.parent}: holds the state of site {owner!r}, "
                f"not {site.name!r}; give each site a state folder of its own"
            )
        self.leases = OpenLeases(store.open_leases())
        # By id: leases that have ended, while a node may still hold output of theirs.
        self.draining = {record.id: record for record in store.draining_leases()}
        self.revision = 0  # rises whenever room may have come free that was not booked to
        self.nudges = 0  # rises with changes that free no more: booked ends, and lower readings
        self.wakings = 0  # of nodes, for what was booked ahead
        self.route_changes = 0  # since the start
        self._on_final = on_final
        self._store = store
        self._clock = clock
        self._unsaved: set[LeaseRecord] = set()
        self._corrected = False
        self._disturbed: set[str] = set()
        self._happenings: list[turns.Happening] = []
        # Nodes may still run tasks from a state that was wiped or rolled back. The jump keeps
        # new task numbers clear of those.
        self._next_task: int = store.fact("next_task", 0) + random.randrange(1, 2**24)

        network = Network(site, set(store.fact("excluded", [])), stored_mesh(store))
        self.ledger = Ledger(network, clock.now_s())
        # Every battery that we have known: a node may leave the site file and come back.
        self.known_j: dict[str, float] = {}
        if saved := store.bookings(self.leases):
            taken, clock_s, moment = saved
            self.known_j = dict(taken.energy_j)
            clock.resume(clock_s, moment)
            clock.zero_wall_s = store.fact("books").get("zero_wall_s", 0.0)
            self.ledger = restore(network, taken)
        self._is_starting = True
        self.commit(self.ledger)
        self._is_starting = False

    @property
    def has_unsaved(self) -> bool:
        return bool(self._unsaved) or self._corrected

    def open_or_draining(self) -> list[LeaseRecord]:
        """Those of which a node may hold output."""
        return [*self.leases, *self.draining.values()]

    def find(self, name: str) -> LeaseRecord | None:
        return self.leases.by_id.get(name) or self.draining.get(name) or self._store.find(name)

    def lease(self, name: str, caller: str = OPERATOR) -> LeaseRecord:
        """As it is by now. Another tenant's is as good as absent."""
        self.advance()
        record = self.find(name)
        if record is None or caller not in (OPERATOR, record.tenant):
            raise NotFoundError(f"no lease has the id {name!r}")
        return record

    def owner_of(self, task: int) -> LeaseRecord | None:
        return self.leases.by_task.get(task) or self._store.owner_of(task)

    def new_record(self, request: Request, tenant: str) -> LeaseRecord:
        """It exists only once a commit has changed it."""
        first_task, hosts = self._next_task, (None,) * len(request.points)
        self._next_task += len(hosts)
        return LeaseRecord(request, first_task, 0.0, hosts, LeaseState.QUEUED, tenant=tenant)

    def correct_battery(self, node: int, change_j: float) -> None:
        self.ledger.correct(node, change_j)
        self._corrected = True
        self.revision += change_j > 0
        self.nudges += 1

    def advance(self) -> None:
        """Bring the ledger up to now. Passing time needs no save: a restart replays it."""
        now_s = self._clock.now_s()
        if not self.ledger.changes_by(now_s):
            self.ledger.advance(now_s)
            return
        ledger = self.ledger.copy()
        while ledger.changes_by(now_s):
            turn = ledger.turn()
            self.nudges += len(turn.ended)
            self.wakings += len(turn.woken)
            for happening in turns.take(turn, ledger, self.leases.by_id):
                self._unsaved.add(happening.record)
                self._happenings.append(happening)
        ledger.advance(now_s)
        self._adopt(ledger)

    def take_happenings(self) -> list[turns.Happening]:
        happenings, self._happenings = self._happenings, []
        return happenings

    def set_state(self, record: LeaseRecord, state: LeaseState, reason: str = "") -> None:
        """For what nodes report. It reaches the disk with the next commit."""
        record.state, record.reason = state, reason
        self._unsaved.add(record)

    def interrupt(self, record: LeaseRecord) -> None:
        record.interrupted = True
        self._unsaved.add(record)

    def set_sender(self, record: LeaseRecord, node: str, lineage: int) -> None:
        if record.senders.get(node) != lineage:
            record.senders[node] = lineage
            self._unsaved.add(record)

    def release_sender(self, record: LeaseRecord, node: str) -> None:
        del record.senders[node]
        self._unsaved.add(record)

    def close(self, record: LeaseRecord, state: LeaseState, reason: str = "") -> None:
        """End a lease before its time."""
        ledger = self.ledger.copy()
        changes = {"state": state, "reason": reason, "end_s": ledger.now_s}
        if record.state.holds_resources:
            changes["unused_s"] = record.end_s - ledger.now_s
        for name in ledger.runs_of(record.id):
            ledger.close(name)
        self.commit(ledger, {record: changes})

    def vacate(self, record: LeaseRecord, **changes: object) -> None:
        """Take a queued request's place back, if it has one. It waits on."""
        ledger = self.ledger.copy()
        if record.id in ledger.leases:
            ledger.close(record.id)
        self.commit(ledger, {record: {"plan": [], "end_s": record.gives_up_s, **changes}})
        record.checked = None
        self.revision += 1

    def commit(self, ledger: Ledger, changes: Changes | None = None) -> list[Move]:
        """Store a ledger and changes to records, then adopt both. On a StoreError, neither is."""
        updates: dict[LeaseRecord, Mapping[str, Any]] = {record: {} for record in self._unsaved}
        updates.update(changes or {})
        records = {*self.leases, *updates}
        for record in records:
            if new := changed_fields(record, ledger):
                updates[record] = {**updates.get(record, {}), **new}
        promised = promises(ledger, records, updates)
        # The site may have been edited since the last run, so its promises count as it stored them.
        before = (
            self._store.fact("promised", {})
            if self._is_starting
            else promises(self.ledger, records, updates)
        )
        usage = {
            tenant: Outlook(
                *np.subtract(promised.get(tenant, (0, 0)), before.get(tenant, (0, 0))).tolist()
            )
            for tenant in promised.keys() | before.keys()
        }

        known_j = self.known_j | energies_j(ledger)
        facts: dict[str, object] = {
            "site": ledger.network.site.name,
            "books": bookings_fact(ledger, known_j, self._clock),
            "excluded": sorted(ledger.network.excluded),
            "next_task": self._next_task,
            "promised": promised,
        }
        if ledger.network is not self.ledger.network:
            facts |= mesh_facts(ledger.network, self.ledger.network)
        saved = [replace(record, **new) for record, new in updates.items()]
        is_decision = self._is_starting or bool(changes) or ledger is not self.ledger
        self._store.save(facts, saved, usage, is_decision=is_decision)

        self.revision += _frees_room(self.ledger, ledger)
        self._adopt(ledger)
        self.known_j, self._corrected = known_j, False
        self._unsaved.clear()
        in_order = sorted(updates, key=lambda record: record.first_task)
        return [move for record in in_order for move in self._update(record, updates[record])]

    def take_disturbed(self) -> Set[str]:
        """The nodes whose duties have changed since the last call."""
        disturbed, self._disturbed = self._disturbed, set()
        return disturbed

    def _adopt(self, ledger: Ledger) -> None:
        before, self.ledger = self.ledger, ledger
        if before.network is not ledger.network:
            self._disturbed = set(ledger.network.ids)
            self.revision += 1
            return
        for old, new in ((before.served, ledger.served), (before.stays, ledger.stays)):
            if old != new:
                nodes = zip(ledger.network.ids, old, new, strict=True)
                self._disturbed.update(name for name, was, now in nodes if was is not now)

    def _update(self, record: LeaseRecord, values: Mapping[str, Any]) -> list[Move]:
        pairs = enumerate(zip(record.hosts, values.get("hosts", record.hosts), strict=True))
        moves = [Move(record.id, point, old, new) for point, (old, new) in pairs if old != new]
        if record.state is LeaseState.QUEUED:
            moves = []  # its first hosts
            self.leases.add(record)
        # That of a point with no host is all that is left of it if its node is switched off.
        for move in (move for move in moves if move.source):
            record.handovers.pop(move.point, None)
        vars(record).update(values)
        if record.request.code:
            record.request = record.request.with_code(None)
        was_open = self.leases.by_id.get(record.id) is record
        self.draining.pop(record.id, None)
        if record.state.is_final and record.senders:
            self.draining[record.id] = record
        if record.state.is_final and was_open:
            self.leases.discard(record)
            self._on_final(record)
        elif not (record.state.is_final or was_open):  # it had failed, and was updated
            self.leases.add(record)
        return moves


def _frees_room(before: Ledger, after: Ledger) -> bool:
    """A lease is gone, or has moved up in the queue."""
    return any(
        name not in after.leases or after.leases[name].start_s < lease.start_s
        for name, lease in before.leases.items()
    )
