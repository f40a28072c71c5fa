"""Keeps the ledger's `Inventory` true to the nodes' heartbeats, and fetches their packages."""

import math
from collections.abc import Callable, Mapping

from controller.events import EventLog
from controller.model.inventory import Inventory
from controller.service.leases.store import Store
from controller.service.nodes.fleet import Fleet, Member, Stock
from node_agent.clock import Clock
from node_agent.protocol.capabilities import Capability
from node_agent.protocol.messages import Heartbeat, Packages, Probe

_MOST_SENSORS, _LONGEST_TEXT = 32, 64
_ASK_EVERY_PERIODS, _RADIO_ASK_EVERY_PERIODS = 0.4, 6

log = EventLog(__name__)


class Inventories:
    def __init__(
        self, fleet: Fleet, store: Store, clock: Clock, send: Callable[[str, Probe], None]
    ) -> None:
        self._fleet, self._store, self._clock, self._send = fleet, store, clock, send
        # By tag: each import name with its version.
        self._lists: dict[int, Mapping[str, str]] = dict(store.fact("packages", [])) | {0: {}}
        self._asked_at: dict[tuple[int, bool], float] = {}  # by tag, and whether on the radio
        self._current: Inventory | None = None
        self._heard: set[str] = (
            set()
        )  # a stock that is recalled from the disk may predate `current`

    @property
    def current(self) -> Inventory:
        if self._current is None:
            members = self._fleet.members
            stocks = {name: member.stock for name, member in members.items() if member.stock}
            self._current = Inventory(
                {
                    n: self._lists[s.packages]
                    for n, s in stocks.items()
                    if s.packages in self._lists
                },
                {n: stock.unreadable for n, stock in stocks.items() if stock.unreadable},
                {n for n, stock in stocks.items() if stock.is_outdated},
            )
        return self._current

    def packages_of(self, member: Member) -> Mapping[str, str] | None:
        """None if the node has not reported them."""
        stock = member.stock
        return self._lists.get(stock.packages) if stock and not stock.is_outdated else None

    def is_complete(self) -> bool:
        """Whether no node that is up has yet to send its packages."""
        stocks = (member.stock for member in self._fleet.members.values() if member.is_up)
        return all(stock is None or stock.packages in self._lists for stock in stocks)

    def hear(self, member: Member, beat: Heartbeat, *, on_radio: bool) -> None:
        unreadable = tuple(name[:_LONGEST_TEXT] for name in beat.unreadable[:_MOST_SENSORS])
        stock = Stock(beat.packages, unreadable, not member.can(Capability.PERIODS))
        if stock != (before := member.stock) or member.id not in self._heard:
            self._heard.add(member.id)
            member.stock, self._current = stock, None
            failed = set(before.unreadable if before else ())
            for sensor in sorted(set(unreadable) - failed):
                log.warning("sensor.failed", node=member.id, sensor=sensor)
            for sensor in sorted(failed - set(unreadable)):
                log.info("sensor.restored", node=member.id, sensor=sensor)
        if beat.packages not in self._lists:
            periods = _RADIO_ASK_EVERY_PERIODS if on_radio else _ASK_EVERY_PERIODS
            key, now = (beat.packages, on_radio), self._clock.time()
            if now - self._asked_at.get(key, -math.inf) > periods * member.period_s:
                self._asked_at[key] = now
                self._send(member.id, Probe(packages=True))

    def take(self, member: Member, packages: Packages) -> None:
        """Store a list that a heartbeat has announced, and forget those that no node has."""
        if not member.stock or member.stock.packages != packages.tag or packages.tag in self._lists:
            return
        in_use = {0, *(each.stock.packages for each in self._fleet.members.values() if each.stock)}
        pairs = zip(packages.names, packages.versions, strict=False)
        self._lists = {tag: each for tag, each in self._lists.items() if tag in in_use}
        self._lists[packages.tag] = {n[:_LONGEST_TEXT]: v[:_LONGEST_TEXT] for n, v in pairs}
        self._asked_at = {key: at for key, at in self._asked_at.items() if key[0] in in_use}
        self._current = None
        self._store.save({"packages": list(self._lists.items())}, is_decision=False)
