"""Keeps the ledger true to each battery's readings, and warns of batteries in trouble."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field

from controller.errors import InputError
from controller.events import EventLog
from controller.model import forecast
from controller.model.site import Node, Season
from controller.model.times import format_duration
from controller.service.energy.draws import Draws, Record
from controller.service.energy.gauge import Cause, Correction, Gauge
from controller.service.energy.history import History
from controller.service.energy.sag import Load
from controller.service.leases.bookings import Bookings
from controller.service.leases.site_clock import SiteClock
from controller.service.leases.store import Store
from controller.service.nodes.fleet import Fleet
from controller.service.nodes.holds import Holds
from node_agent.protocol.messages import Heartbeat

# Shares of the capacity. A warning is given again only after the battery has risen by `_REARM`.
_LOW, _EMPTY, _REARM, _DEEP_SAG = 0.2, 0.005, 0.05, 0.05
# In real seconds. Saves come sooner at first, and at once after a warning or a jump.
_REVIEW_EVERY_S, _FIRST_SAVE_S, _SAVE_EVERY_S = 5, 30, 3600
_NODES_PER_TICK = 100
_LEARN_EVERY_S = 1800  # of site time, for a node with no new measurement of its own
_LONGEST_CHECK_IN_S = 600

log = EventLog(__name__)


@dataclass
class _Battery:
    gauge: Gauge | None = None  # None until the node gives a reading
    last: tuple[float, float] | None = None  # the latest reading's Unix time, and its joules
    history: History = field(default_factory=History)
    warned: list[str] = field(default_factory=list)  # of the troubles that it still has
    learn_at_s: float = 0.0
    save_at: float = math.inf  # while nothing has changed


class Batteries:
    def __init__(
        self,
        bookings: Bookings,
        draws: Draws,
        fleet: Fleet,
        holds: Holds,
        store: Store,
        clock: SiteClock,
    ) -> None:
        self.draws = draws
        self._bookings, self._fleet, self._holds = bookings, fleet, holds
        self._store, self._clock = store, clock
        self._batteries: dict[str, _Battery] = {}
        self._to_review: list[str] = []
        self._started_at = self._review_at = clock.real.time()

    def take_reading(self, name: str, report: Heartbeat) -> None:
        ledger, reading_j = self._bookings.ledger, report.battery_j
        number = ledger.network.index[name]
        if not (node := ledger.network.nodes[number]).on_battery:
            return
        battery = self._battery(name)
        if reading_j is None:
            if battery.gauge:
                battery.gauge.miss()
            return
        gauge = battery.gauge = battery.gauge or Gauge()
        battery.last = self._clock.wall_s(), reading_j
        is_idling = report.awake or (node.goes_down and not self._is_checking_in(name))
        load, ledger_j = Load(report.start, is_idling, report.running), ledger.energy_j(number)
        if correction := gauge.take(ledger.now_s, reading_j, ledger_j, node.battery_j, load):
            self._correct(node, correction)
        if self.draws.take_reading(name, reading_j, gauge.noise_j, load):
            battery.learn_at_s = 0
            self._save_soon(battery)

    def replace(self, names: Sequence[str], season: Season | None = None) -> None:
        """Count these batteries as full, and start the season if one is given, in one commit."""
        ledger = self._bookings.ledger
        full, index = ledger.copy(), ledger.network.index
        full.season = season or ledger.season
        for name in names:
            if not ledger.network.on_battery[index[name]]:
                raise InputError(f"{name} has no battery")
            full.correct(index[name], math.inf)
        self._bookings.commit(full)
        for name in names:
            before_j, after_j = ledger.energy_j(index[name]), full.energy_j(index[name])
            self.expect_change(name)
            self._battery(name).history.jump(ledger.now_s, before_j, after_j)
            self._battery(name).warned = []
            log.info("battery.replaced", node=name, change_j=round(after_j - before_j))

    def expect_change(self, name: str) -> None:
        """Someone has changed the battery, so judge its gauge afresh."""
        battery = self._battery(name)
        battery.gauge, battery.last, battery.save_at = None, None, 0
        self.draws.interrupt(name)

    def rename(self, old: str, new: str) -> None:
        self._batteries[new] = self._battery(old)
        self._batteries[new].save_at = 0
        self._batteries[old] = _Battery(save_at=0)
        self.draws.records[new] = self.draws.records.pop(old, Record())

    def review(self) -> None:
        """Learn from, warn of and save the next few batteries. Each has its turn every 5 s."""
        now, network = self._clock.real.time(), self._bookings.ledger.network
        if not self._to_review and now >= self._review_at:
            self._review_at = now + max(_REVIEW_EVERY_S / self._clock.speed, 1)
            self._to_review = [node.id for node in network.nodes if node.on_battery]
            self.draws.forget_ended()
        if not (names := self._to_review[:_NODES_PER_TICK]):
            return
        del self._to_review[:_NODES_PER_TICK]
        for node in (network.nodes[network.index[name]] for name in names):
            if node.on_battery and node.id not in self._holds.removed:
                self._review(node)
        self.save([name for name in names if self._battery(name).save_at <= now])

    def save(self, names: Sequence[str] | None = None) -> None:
        """Store these batteries, or all that have changed."""
        if names is None:
            names = [name for name, each in self._batteries.items() if each.save_at < math.inf]
        if names:
            self._store.save({f"battery:{n}": self._row(n) for n in names}, is_decision=False)
        for name in names:
            self._batteries[name].save_at = math.inf

    def history(self, name: str) -> list[tuple[float, float]]:
        ledger = self._bookings.ledger
        now = ledger.now_s, ledger.energy_j(ledger.network.index[name])
        return [*self._battery(name).history.points, now]

    def life_s(self, name: str) -> float | None:
        """The time until its reserve: through what is booked on it, and then at its mean drain."""
        ledger, drain_w = self._bookings.ledger, self._battery(name).history.drain_w
        number = ledger.network.index[name]
        later_w = forecast.present_w(ledger, number) if drain_w is None else drain_w
        empty_s = forecast.empty_at_s(ledger, number, later_w)
        return None if math.isinf(empty_s) else empty_s - ledger.now_s

    def last_reading(self, name: str) -> tuple[float, float] | None:
        """Its Unix time, and its joules."""
        return self._battery(name).last

    def doubt(self, name: str) -> str:
        return gauge.doubt if (gauge := self._battery(name).gauge) else ""

    def notes(self, node: Node) -> Iterator[str]:
        """What is wrong with a node's battery, in words that follow its id."""
        left_j = self._dying_reading_j(node) or 0
        if left_j > node.reserve_j + _EMPTY * node.battery_j:
            left = left_j / node.battery_j
            yield f"has probably run out of battery: its last reading was {left:.0%}"
        elif self._is_empty(node, 0):
            yield f"has a battery that is {'down to its reserve' if node.reserve_j else 'empty'}"
        if doubt := self.doubt(node.id):
            yield f"has a battery gauge that {doubt}"
        if sag := self._sag(node):
            yield f"has a battery that reads {sag:.0%} lower under load; the lower reading counts"

    def _is_checking_in(self, name: str) -> bool:
        """Readings at check-ins show a node's mean power at rest. Any others show it idling."""
        up_s = (self._clock.real.time() - self._fleet.members[name].woke_at) * self._clock.speed
        return up_s < _LONGEST_CHECK_IN_S

    def _battery(self, name: str) -> _Battery:
        if (battery := self._batteries.get(name)) is None:
            battery = self._batteries[name] = _Battery()
            if row := self._store.fact(f"battery:{name}"):
                battery.gauge = Gauge.restored(row["gauge"]) if row["gauge"] else None
                battery.history, battery.warned = History(**row["history"]), row["warned"]
                battery.last = (row["last"][0], row["last"][1]) if row.get("last") else None
                self.draws.records[name] = Record(**row["draw"])
        return battery

    def _save_soon(self, battery: _Battery) -> None:
        now = self._clock.real.time()
        wait_s = min(max(now - self._started_at, _FIRST_SAVE_S), _SAVE_EVERY_S)
        battery.save_at = min(battery.save_at, now + wait_s)

    def _row(self, name: str) -> dict[str, object]:
        battery = self._batteries[name]
        return {
            "gauge": battery.gauge and asdict(battery.gauge),
            "history": vars(battery.history),
            "warned": battery.warned,
            "last": battery.last,
            "draw": vars(self.draws.records[name]),
        }

    def _correct(self, node: Node, correction: Correction) -> None:
        ledger, (change_j, cause) = self._bookings.ledger, correction
        number, battery = ledger.network.index[node.id], self._batteries[node.id]
        before_j = ledger.energy_j(number)
        self._bookings.correct_battery(number, change_j)
        # Noise and sag would inflate the mean drain. Once the draw is measured, it needs no help.
        is_drain = cause is Cause.DRIFT and change_j < 0
        if not is_drain or self.draws.records[node.id].measurements:
            battery.history.jump(ledger.now_s, before_j, ledger.energy_j(number))
        if cause is not Cause.DRIFT:
            battery.save_at = 0
        if cause is Cause.NEW_BATTERY:
            battery.warned = []
            log.info("battery.replaced", node=node.id, change_j=round(change_j))
        else:
            log.info("battery.corrected", node=node.id, change_j=round(change_j))
        self._warn(node)

    def _review(self, node: Node) -> None:
        ledger, battery = self._bookings.ledger, self._battery(node.id)
        if battery.history.add(ledger.now_s, ledger.energy_j(ledger.network.index[node.id])):
            self._save_soon(battery)
        if battery.gauge and ledger.now_s >= battery.learn_at_s:
            self.draws.review(node, battery.gauge.noise_j)
            battery.learn_at_s = ledger.now_s + _LEARN_EVERY_S
        self._warn(node)

    def _warn(self, node: Node) -> None:
        """Log each trouble when it begins."""
        battery = self._batteries[node.id]
        troubles = dict(self._troubles(node, battery.warned))
        for event in (event for event in troubles if event not in battery.warned):
            log.warning(event, node=node.id, **troubles[event])
        if "gauge.doubted" in battery.warned and "gauge.doubted" not in troubles:
            log.info("gauge.trusted", node=node.id)
        if list(troubles) != battery.warned:
            battery.warned, battery.save_at = list(troubles), 0

    def _troubles(self, node: Node, warned: list[str]) -> Iterator[tuple[str, dict[str, object]]]:
        ledger = self._bookings.ledger
        number = ledger.network.index[node.id]
        energy_j = ledger.energy_j(number)
        charge: dict[str, object] = {"left_j": round(energy_j), "capacity_j": node.battery_j}
        if energy_j < (_LOW + _REARM * ("battery.low" in warned)) * node.battery_j:
            yield "battery.low", charge
        if self._is_empty(node, _REARM * ("battery.empty" in warned)):
            yield "battery.empty", charge
        if forecast.misses_service(ledger, number, 0.2 * ("battery.misses_service" in warned)):
            life_s = forecast.empty_at_s(ledger, number) - ledger.now_s
            wait_s = (ledger.season.on(ledger.network.site).service_s or 0) - ledger.now_s
            life, wait = format_duration(life_s), format_duration(wait_s)
            reason = f"it lasts {life} at most, and its service is in {wait}"
            yield "battery.misses_service", {"life_s": round(life_s), "reason": reason}
        if doubt := self.doubt(node.id):
            yield "gauge.doubted", {"reason": f"the gauge {doubt}"}
        if (sag := self._sag(node)) or "battery.sags" in warned:
            yield "battery.sags", {"sag_j": round(sag * node.battery_j)}

    def _is_empty(self, node: Node, slack: float) -> bool:
        """A node that falls silent near its reserve counts too, since gauges are rough there."""
        ledger = self._bookings.ledger
        slack = max(slack, _EMPTY if self._fleet.members[node.id].online else _REARM)
        spare_j = ledger.energy_j(ledger.network.index[node.id]) - node.reserve_j
        return spare_j <= slack * node.battery_j or self._dying_reading_j(node) is not None

    def _dying_reading_j(self, node: Node) -> float | None:
        """The last reading of an offline node, if that was nearly empty."""
        last = self._battery(node.id).last
        if last is None or self._fleet.members[node.id].online or self.doubt(node.id):
            return None
        return last[1] if last[1] - node.reserve_j <= _REARM * node.battery_j else None

    def _sag(self, node: Node) -> float:
        """The share of its capacity by which a battery reads higher than under load, if large."""
        gauge = self._battery(node.id).gauge
        is_large = gauge and gauge.sag.joules > _DEEP_SAG * node.battery_j + 2 * gauge.noise_j
        return gauge.sag.joules / node.battery_j if gauge and is_large else 0
