"""Each node's identity, version and recent warnings: asks for them, and stores them."""

import math
from collections.abc import Callable

from controller.service.leases.site_clock import SiteClock
from controller.service.leases.store import Store
from controller.service.nodes.fleet import Fleet, Member, Stock
from node_agent.protocol import compat
from node_agent.protocol.capabilities import Capability
from node_agent.protocol.messages import NO_SERIAL, About, Heartbeat, Probe, Readiness

_SAVE_ALL_S = 600  # for the times last seen, which are not worth more wear of the SD card
_NODES_REVIEWED_PER_S = 10_000  # so that a large site is not gone through at each tick
_ASK_EVERY_PERIODS, _RADIO_ERRORS_EVERY_PERIODS = 0.9, 12
_LONGEST_VERSION = 40


class LastKnown:
    def __init__(
        self, fleet: Fleet, store: Store, clock: SiteClock, send: Callable[[str, Probe], None]
    ) -> None:
        self._fleet, self._store, self._clock, self._send = fleet, store, clock, send
        self._saved: dict[str, object] = {}  # each node's `_save_key`, as last stored
        self._asked_at: dict[str, float] = {}
        self._all_saved_at = self._review_at = clock.real.time()
        self.recall()

    def recall(self) -> None:
        """Load what is stored of the nodes that are new to this run."""
        members = self._fleet.members
        for name in members.keys() - self._saved.keys() if len(members) > len(self._saved) else ():
            member, row = members[name], self._store.fact(f"node:{name}")
            if row:
                member.boot, member.board = row["boot"], row["board"]
                member.version, member.errors_told = row["version"], row["errors_told"]
                member.errors, member.seen_before = dict(row["errors"]), row["seen"]
                member.start = row.get("start", member.boot)
                member.check_in_s = row.get("check_in_s", 0)
                if stock := row.get("stock"):
                    member.stock = Stock(stock[0], tuple(stock[1]), stock[2])
            self._saved[name] = _save_key(member)

    def hear(self, member: Member, beat: Heartbeat, *, on_radio: bool, is_opaque: bool) -> None:
        """Take the capabilities and board from a heartbeat, and ask for any new warnings.

        `is_opaque` if the node's bridge is not known to pass diagnostics on.
        """
        member.capabilities = compat.capabilities_of(beat)
        member.readiness, member.wake_s = Readiness.of(beat.readiness), max(beat.wake_s, 0)
        if beat.board not in (0, NO_SERIAL):
            member.board = beat.board
        if not member.can(Capability.DIAGNOSTICS):
            member.version, member.errors_told = compat.implied_version(is_opaque=is_opaque), None
            return
        is_known = member.errors_told is not None
        periods = _RADIO_ERRORS_EVERY_PERIODS if on_radio and is_known else _ASK_EVERY_PERIODS
        now = self._clock.real.time()
        asked_at = self._asked_at.get(member.id, -math.inf)
        is_due = asked_at < member.booted_at or now - asked_at > periods * member.period_s
        if beat.errors != member.errors_told and is_due:
            self._asked_at[member.id] = now
            self._send(member.id, Probe(about=True))

    def take_about(self, member: Member, about: About) -> None:
        if about.boot != member.boot:
            return
        member.version, member.errors_told = about.version[:_LONGEST_VERSION], about.errors
        for fault in about.latest:
            member.note_error(fault.text, self._clock.wall_s() - max(fault.age_s, 0))

    def save(self, *, everything: bool = False) -> None:
        self.recall()
        now = self._clock.real.time()
        if now < self._review_at and not everything:
            return
        self._review_at = now + len(self._fleet.members) / _NODES_REVIEWED_PER_S
        everything = everything or now - self._all_saved_at > _SAVE_ALL_S
        due = [
            member
            for name, member in self._fleet.members.items()
            if _save_key(member) != self._saved[name] or (everything and self._is_news(member))
        ]
        if due:
            rows = {f"node:{member.id}": self._row(member) for member in due}
            self._store.save(rows, is_decision=False)
        self._saved.update((member.id, _save_key(member)) for member in due)
        if everything:
            self._all_saved_at = now

    def save_schedule(self, member: Member) -> None:
        """Call it before a node is ordered down, so that a restart knows when to expect it."""
        if _save_key(member) != self._saved.get(member.id):
            self._store.save({f"node:{member.id}": self._row(member)})
            self._saved[member.id] = _save_key(member)

    def _is_news(self, member: Member) -> bool:
        """Whether it has been heard since the last save of all."""
        return member.is_up or (member.is_asleep and member.alive_at > self._all_saved_at)

    def _row(self, member: Member) -> dict[str, object]:
        return {
            "boot": member.boot,
            "start": member.start,
            "check_in_s": member.check_in_s,
            "board": member.board,
            "version": member.version,
            "errors_told": member.errors_told,
            "errors": list(member.errors.items()),
            "stock": member.stock,
            "seen": last_seen(member, self._clock),
        }


def last_seen(member: Member, clock: SiteClock) -> float | None:
    """When the node was last heard, in Unix time."""
    if member.report is None:
        return member.seen_before
    return clock.wall_s() - (clock.real.time() - member.alive_at)


def _save_key(member: Member) -> object:
    """The fields whose change calls for a save at once."""
    return (
        member.start,
        member.board,
        member.version,
        member.online,
        member.check_in_s,
        member.stock,
    )
