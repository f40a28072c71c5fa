"""The ledger and the lease records, kept in step with each other and with the disk.

Nothing else replaces either. Each change is noted in `Changes`, which the controller takes at the
end of its step.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from random import Random

import numpy as np

from controller.admission.decide import Move
from controller.admission.quota import Outlook, outlook
from controller.admission.snapshot import energies_j, restore
from controller.errors import InputError, NotFoundError
from controller.model.baseline import Baseline, Learned
from controller.model.causes import Cause, Explain, because
from controller.model.ledger import Ledger, Turn
from controller.model.network import Network
from controller.model.request import Request
from controller.model.site import Site
from controller.service.leases import meter
from controller.service.leases.accounting import accounted
from controller.service.leases.changes import Changes, Milestone
from controller.service.leases.history import History
from controller.service.leases.lifecycle import State, Trigger
from controller.service.leases.records import OPERATOR, LeaseRecord, OpenLeases
from controller.service.leases.site_clock import SiteClock
from controller.service.leases.store import Store, bookings_fact, mesh_facts, stored_mesh

_ROUNDING_J = 1e-6
_NO_MOVES = because("")


class Bookings:
    def __init__(self, site: Site, store: Store, clock: SiteClock, random: Random) -> None:
        if (owner := store.fact("site", site.name)) != site.name:
            raise InputError(
                f"{store.database.path.parent}: holds the state of site {owner!r}, "
                f"not {site.name!r}; give each site a state folder of its own"
            )
        self.leases = OpenLeases(store.open_leases())
        # By id: leases that have ended, while a node may still hold output of theirs.
        self.draining = {record.id: record for record in store.draining_leases()}
        self.wakings = 0  # of nodes, for what was booked ahead
        self.recharges = 0  # times that readings have raised a battery's charge
        self._store, self._clock = store, clock
        self._changes: Changes | None = None
        self._unsaved: set[str] = set()  # ids
        self._is_corrected = False  # a battery, since the last save
        self._saved_baseline: Baseline | None = None
        self._saved_s = 0.0  # the site time of the last save
        # By id, for pending leases. It holds until they start or are booked anew.
        self._outlooks: dict[str, Outlook] = {}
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
        # The site file may have been edited since the last run, and with it what leases cost.
        records = [record.placed_as(self.ledger) for record in self.leases]
        records = [accounted(record, self.ledger, because("reload")) for record in records]
        promised, stored = _promised(self.ledger, records, {}), store.fact("promised", {})
        tenants, none = promised.keys() | stored.keys(), Outlook()
        usage = _added((name, promised.get(name, none), stored.get(name, none)) for name in tenants)
        edited = [each for each in records if each is not self.leases.by_id[each.id]]
        self._save(self.ledger, edited, promised, usage, {*tenants, *store.usage}, is_decision=True)
        for record in edited:
            self.leases.put(record)

    @property
    def has_unsaved(self) -> bool:
        return bool(self._unsaved) or self._is_corrected

    def open_or_draining(self) -> list[LeaseRecord]:
        """The leases of which a node may hold output."""
        return [*self.leases.by_id.values(), *self.draining.values()]

    def find(self, name: str) -> LeaseRecord | None:
        return self.leases.by_id.get(name) or self.draining.get(name) or self._store.find(name)

    def lease(self, name: str, caller: str = OPERATOR) -> LeaseRecord:
        """Another tenant's lease counts as absent."""
        record = self.find(name)
        if record is None or caller not in (OPERATOR, record.tenant):
            raise NotFoundError(f"no lease has the id {name!r}")
        return record

    def owner_of(self, task: int) -> LeaseRecord | None:
        return self.leases.by_task.get(task) or self._store.owner_of(task)

    def new_record(self, request: Request, tenant: str, keep_alive_s: float | None) -> LeaseRecord:
        """A record in the state `NEW`, with task numbers of its own."""
        first_task, hosts = self._next_task, (None,) * len(request.points)
        self._next_task += len(hosts)
        history = History(submitted_s=self.ledger.now_s, revised_s=self.ledger.now_s)
        return LeaseRecord(
            request, first_task, tenant, hosts, keep_alive_s=keep_alive_s, history=history
        )

    def take_changes(self) -> Changes | None:
        changes, self._changes = self._changes, None
        return changes

    # What time and the nodes' reports change. It takes effect at once, and is saved with the next
    # commit: after a crash, the stored state and the nodes tell it again.

    def advance(self) -> bool:
        """Bring the ledger up to now. Returns whether anything that was booked came due."""
        now_s = self._clock.now_s()
        if not self.ledger.changes_by(now_s):
            self.ledger.advance(now_s)
            return False
        before, self.ledger = self.ledger, self.ledger.copy()
        for turn in self.ledger.turns(now_s):
            self._follow(turn)
        self.ledger.advance(now_s)
        self._compare(before, until_s=now_s)
        return True

    def report(self, name: str, trigger: Trigger, reason: str = "") -> None:
        self._note(self._latest(name).after(trigger, reason))

    def explain(self, name: str, reason: str) -> None:
        """Give a lease's state another reason, which is not worth a write of its own."""
        self.leases.put(replace(self._latest(name), reason=reason))

    def interrupt(self, name: str) -> None:
        self._note(replace(self._latest(name), interrupted=True))

    def end_trial(self, name: str) -> None:
        """The lease's last update stays, whatever happens."""
        self._note(replace(self._latest(name), fallback=None))

    def set_sender(self, name: str, node: str, incarnation: int) -> None:
        if (record := self._latest(name)).senders.get(node) != incarnation:
            self._note(replace(record, senders={**record.senders, node: incarnation}))

    def release_sender(self, name: str, node: str) -> None:
        record = self._latest(name)
        others = {sender: each for sender, each in record.senders.items() if sender != node}
        self._note(replace(record, senders=others))

    def correct_battery(self, node: int, change_j: float) -> None:
        self.ledger.correct(node, change_j)
        self._is_corrected = True
        if change_j > 0:
            self.recharges += 1
            self._noted.charged.add(node)

    def learn_draw(self, name: str, learned: Learned) -> None:
        node = self.ledger.network.index[name]
        self.ledger.learn({name: learned})
        self._is_corrected = True
        self._noted.charged.add(node)

    # Decisions. Each is stored and then adopted; on a StoreError, it is neither.

    def close(self, trigger: Trigger, reasons: Mapping[str, str]) -> None:
        """End leases before their time. `reasons` is by id."""
        if reasons:
            ledger, closed = self.ledger.copy(), []
            for name, reason in reasons.items():
                closed.append(self._latest(name).closed(trigger, ledger.now_s, reason))
                ledger.close_all(ledger.runs_of(name))
            self.commit(ledger, *closed)

    def commit(
        self, ledger: Ledger | None = None, *decided: LeaseRecord, cause: Explain = _NO_MOVES
    ) -> list[Move]:
        """Store a new ledger with new versions of records, and all that was unsaved.

        Other records follow the ledger by themselves. Returns the moves of running points.
        """
        before, ledger = self.ledger, ledger or self.ledger
        rebooked = _rebooked(before, ledger)
        # Retention may have deleted a draining lease since it was changed.
        unsaved = (n for n in self._unsaved if n in self.leases.by_id or n in self.draining)
        changed = {record.id: record for record in (*map(self._latest, unsaved), *decided)}
        usage = []
        for name in sorted(rebooked):
            record = changed.get(name) or self.leases.by_id[name]
            if (placed := record.placed_as(ledger)) is not record:
                changed[name] = placed
            usage += [(record.tenant, outlook(ledger, name), outlook(before, name))]
        usage += [(record.tenant, self._arrears(record), Outlook()) for record in decided]
        changed |= self._accounted(ledger, changed, rebooked | {r.id for r in decided}, cause)
        records = sorted(changed.values(), key=lambda record: record.first_task)
        known = {name: each for name, each in self._outlooks.items() if name not in rebooked}
        promised = _promised(ledger, (self.leases.by_id | changed).values(), known)
        for record in records:
            if not record.state.is_pending:  # one with no place in the queue is never rebooked
                known.pop(record.id, None)
        is_decision = bool(decided) or ledger is not before
        # A history is settled whenever the rates of its usage change.
        settled = (each for each in records if each.history.settled_s >= self._saved_s)
        metered = {each.tenant for each in (*settled, *decided)}
        self._save(ledger, records, promised, _added(usage), metered, is_decision=is_decision)

        self._outlooks = known
        self.ledger = ledger
        if ledger is not before:
            self._compare(before)
            self._note_replanned(before, rebooked, cause)
        moves = [move for record in records for move in self._adopt(record)]
        if moves or decided:
            self._noted.moves += [(move, _cause_of(move, cause)) for move in moves]
            self._noted.decided += decided
        return moves

    @property
    def _noted(self) -> Changes:
        self._changes = self._changes or Changes()
        return self._changes

    def _latest(self, name: str) -> LeaseRecord:
        return self.leases.by_id.get(name) or self.draining[name]

    def _note(self, record: LeaseRecord) -> None:
        self._unsaved.add(record.id)
        if record.id in self.leases.by_id:
            self.leases.put(record)
        else:
            self.draining[record.id] = record

    def _arrears(self, record: LeaseRecord) -> Outlook:
        """What a lease has drawn so far beyond its booking, if readings have just shown that."""
        before = self.leases.by_id.get(record.id, record)
        extra_w = record.booked.power_w - before.booked.power_w
        return Outlook(extra_w * record.battery_point_s(self.ledger.now_s))

    def _accounted(
        self, ledger: Ledger, changed: Mapping[str, LeaseRecord], names: set[str], cause: Explain
    ) -> dict[str, LeaseRecord]:
        """By id, the records whose history a commit changes."""
        if ledger.baseline is not self._saved_baseline:
            names |= self.leases.started.keys()
        found = {}
        for name in names:
            record = changed.get(name) or self.leases.by_id[name]
            if (new := accounted(record, ledger, cause)) is not record:
                found[name] = new
        return found

    def _follow(self, turn: Turn) -> None:
        """Take the records through one instant of the ledger."""
        ledger, latest = self.ledger, self.leases.by_id
        reach = functools.partial(Milestone, at_s=ledger.now_s)
        milestones, ids = self._noted.milestones, ledger.network.ids
        self.wakings += len(turn.woken)
        for name in turn.ended:
            if (record := latest[name]).state.is_pending:  # its start and its end are one instant
                record = record.admitted(record.request.duration_s, starts_later=False)
            doubt = "" if record.state is State.RUNNING else f"it was {record.state} at its end"
            if name in ledger.leases:
                milestones.append(reach("run_ended", record, doubt=doubt))
                record.progress.run_ended_s = ledger.now_s
                for point in range(len(record.hosts)):
                    record.checkpoints.discard(point)
                self._note(record.run_ended(ledger))
            else:
                milestones.append(reach("ended", record))
                self._note(record.after(Trigger.END, doubt))
        for name in turn.started:
            has_waited = latest[name].state is State.WAITING
            self._note(record := latest[name].run_started(ledger))
            record.progress.was_running = False
            record.progress.finished.clear()
            milestones.append(reach("admitted" if has_waited else "started", record))
        for name in {name for name, *_ in turn.handed_over}:
            self._note(latest[name].placed_as(ledger))
            latest[name].progress.was_running = False
        for name, point, source, target in turn.handed_over:
            latest[name].checkpoints.handed_over.pop(point, None)
            move = Move(name, point, ids[source], None if target is None else ids[target])
            milestones.append(reach("handed_over", latest[name], move=move))
        for name in turn.ended + turn.started:
            self._outlooks.pop(name, None)
        for name in {*turn.ended, *turn.started, *(name for name, *_ in turn.handed_over)}:
            self._note(accounted(latest[name], ledger, because("plan")))

    def _note_replanned(self, before: Ledger, rebooked: set[str], cause: Explain) -> None:
        for name in rebooked & before.leases.keys() & self.ledger.leases.keys():
            if self.leases.by_id[name].state.is_reservation:
                pairs = zip(
                    before.first_host_ids(name), self.ledger.first_host_ids(name), strict=True
                )
                if left := next((was for was, now in pairs if was and was != now), None):
                    self._noted.replanned[name] = cause(left)

    def _compare(self, before: Ledger, until_s: float | None = None) -> None:
        """Note how the ledger differs from `before`. With `until_s`, only time has passed."""
        after, changes = self.ledger, self._noted
        ids = after.network.ids
        if before.network is not after.network:
            changes.nodes.update(ids)
            changes.is_sitewide = True
            return
        changes.is_sitewide |= (before.closures, before.season) != (after.closures, after.season)
        for name, old, new in zip(ids, before.served, after.served, strict=True):
            if old is not new:
                changes.nodes.add(name)
        for name, had, has in zip(ids, before.stays, after.stays, strict=True):
            if had is not has:
                changes.nodes.add(name)
                gone = set(had).difference(has)
                changes.released += [s for s in gone if until_s is None or s.to_s <= until_s]
        if until_s is None:
            has_more = after.residual_j > before.residual_j + _ROUNDING_J
            changes.charged.update(np.flatnonzero(has_more).tolist())

    def _adopt(self, record: LeaseRecord) -> list[Move]:
        """Make a stored record the latest. Returns the moves of its running points."""
        if record.request.code:
            record = replace(record, request=record.request.with_code(None))
        was_open = record.id in self.leases.by_id
        old = self.leases.by_id.get(record.id) or self.draining.pop(record.id, None)
        if not record.state.is_final:
            self.leases.put(record)
        elif was_open:
            self.leases.discard(record)
            self._noted.ended.append(record)
        if record.state.is_final and record.senders:
            self.draining[record.id] = record
        if old is None or old.state.is_pending or record.state.is_pending:
            return []
        pairs = enumerate(zip(old.hosts, record.hosts, strict=True))
        moves = [Move(record.id, point, was, now) for point, (was, now) in pairs if was != now]
        # A point with no host keeps its checkpoint: that is all there is if its node goes off.
        for move in (move for move in moves if move.source):
            record.checkpoints.handed_over.pop(move.point, None)
        return moves

    def _save(
        self,
        ledger: Ledger,
        records: list[LeaseRecord],
        promised: Mapping[str, Outlook],
        usage: Mapping[str, Outlook],
        metered: set[str],
        *,
        is_decision: bool,
    ) -> None:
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
        if ledger.baseline is not self._saved_baseline:
            facts["draws"] = ledger.baseline.learned
        none, store = Outlook(), self._store
        readings = [
            meter.reading(
                store, name, ledger.now_s, promised.get(name, none), usage.get(name, none)
            )
            for name in metered
        ]
        store.save(facts, records, usage, readings=readings, is_decision=is_decision)
        self._saved_s = ledger.now_s
        self.known_j, self._is_corrected, self._saved_baseline = known_j, False, ledger.baseline
        self._unsaved.clear()


def _cause_of(move: Move, cause: Explain) -> Cause:
    return cause(move.source) if move.source else Cause("placed", move.target or "")


def _rebooked(before: Ledger, after: Ledger) -> set[str]:
    """The ids of the requests that the two ledgers hold differently."""
    if before is after:
        return set()
    old, new = before.leases, after.leases
    differing = [lease for name, lease in new.items() if old.get(name) is not lease]
    return {lease.request.id for lease in (*differing, *map(old.__getitem__, old.keys() - new))}


def _promised(
    ledger: Ledger, records: Iterable[LeaseRecord], known: dict[str, Outlook]
) -> dict[str, Outlook]:
    """What each tenant's leases will still use. `known` is a cache of the pending ones."""
    by_tenant: defaultdict[str, list[Outlook]] = defaultdict(list)
    for record in records:
        if (found := known.get(record.id)) is None:
            found = outlook(ledger, record.id)
            if record.state.is_pending:
                known[record.id] = found
        by_tenant[record.tenant].append(found)
    return {name: Outlook(*map(sum, zip(*each, strict=True))) for name, each in by_tenant.items()}


def _added(changes: Iterable[tuple[str, Outlook, Outlook]]) -> dict[str, Outlook]:
    """Sum up by tenant how much more is promised. Each change is a tenant, after and before."""
    sums: dict[str, Outlook] = {}
    for tenant, (after_j, after_s), (before_j, before_s) in changes:
        energy_j, point_s = sums.get(tenant, Outlook())
        sums[tenant] = Outlook(energy_j + after_j - before_j, point_s + after_s - before_s)
    return sums
