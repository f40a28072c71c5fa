"""A year of leases, with the real controller, bridge and agents joined in memory.

The lease clock, by which leases pass and batteries drain, runs 730 times as fast as the virtual one
that paces ticks, heartbeats and samples. So the year holds all of its leases, reboots and battery
changes, but only 12 hours' heartbeats. The controller never restarts, which would hide a leak.
"""

import contextlib
import gc
import os
import sys
from collections import Counter, deque
from collections.abc import Callable
from pathlib import Path
from random import Random

from benchmarks.soak import histories, sizes
from benchmarks.soak.programs import HABITS, HabitRunner
from benchmarks.soak.verdict import Fill, Readings
from controller.errors import InputError
from controller.model.request import Request
from controller.model.site import Site
from controller.service import operations
from controller.service.leases.tenants import THE_OPERATOR, Caller
from controller.testbed.rig import Rig
from controller.views import Quota
from controller.web.metrics import Metrics
from node_agent.programs.cache import CACHE_BYTES

SPEED = 730
HOUR_S, DAY_S = 3600, 86_400
REQUESTS_A_DAY = 60
RETENTION_BYTES = 2e6
EVENTS_KEPT = 30_000  # as on a small disk; the year has too few to reach the usual bound
_PROGRAM_BYTES = 50_000
_TENANTS = [f"tenant-{number}" for number in range(12)]
_PLACES = {"s": (0, 0), "a": (20, 6), "b": (20, -6), "c": (45, 6), "d": (45, -6), "r": (-20, 0)}
_STEADY = ("s", "a")  # they never reboot, so that a leak in an agent has the year to show
_FAULTY = ("b", "c", "d", "r")


def _site() -> Site:
    nodes = [
        {"id": name, "x": x, "y": y, "sink": name == "s", "link": "radio" if x < 0 else "mqtt"}
        for name, (x, y) in _PLACES.items()
    ]
    defaults = {"sensing_range_m": 13, "cpu_mips": 400}
    return Site.model_validate({"name": "year", "nodes": nodes, "defaults": defaults})


class Year:
    def __init__(self, folder: Path) -> None:
        self.rig = Rig(_site(), folder / "state", HabitRunner, strategy="priced", speed=SPEED)
        self.controller = controller = self.rig.controller
        self.endings: Counter[str] = Counter()
        self.requests = self.days = 0
        controller.retention_bytes = RETENTION_BYTES
        controller.journal._kept = EVENTS_KEPT
        controller.observers.of_endings.append(
            lambda ended: self.endings.update([ended.state.value])
        )
        self._random = Random(0)
        self._requests = self.rig.requests
        self._metrics = Metrics(controller)
        self._recent: deque[Request] = deque(maxlen=4)
        for tenant in _TENANTS:
            controller.tenants.issue(tenant, Quota())
        self.rig.run(30)

    def close(self) -> None:
        self.rig.stop_controller()

    @property
    def leases(self) -> int:
        return self.endings.total()

    def live(self, days: int) -> None:
        with self.controller.journal.recording():
            self.rig.finish(self._live(days))

    def rest(self) -> None:
        """Without requests, until the last lease has long ended."""
        with self.controller.journal.recording():
            self.rig.run(DAY_S / SPEED)

    def fills(self) -> dict[str, Fill]:
        found = {name: history.fill for name, history in self._histories().items()}
        # It makes room for the next program, and so is full within one of its bound.
        cached = max(sizes.of_folder(runner.folder) for runner in self.rig.runners.values())
        whole = CACHE_BYTES // _PROGRAM_BYTES
        found["programs on a node's card"] = Fill(cached / _PROGRAM_BYTES, whole)
        return found | sizes.stored_histories(self.rig.database.query, RETENTION_BYTES, EVENTS_KEPT)

    def objects(self) -> dict[str, float]:
        """Beside the histories, which have their own bounds to keep to."""
        rig, nodes = self.rig, self.rig.nodes
        beyond = [
            self,
            rig,
            rig.clock,
            rig.random,
            *rig.runners.values(),
            rig.radios,
            rig.radios.air,
        ]
        # A connection keeps up to 200 references to dead cursors, which would count as growth.
        beyond += [rig.field.clock, rig.database._reader, rig.database._writer]
        beyond += [node.board for node in nodes.values()]
        beyond += [each for history in self._histories().values() for each in history.containers]
        parts = {
            "controller": [self.controller, self._requests, self._metrics],
            "agents that never reboot": [nodes[name].agent for name in _STEADY],
            "bridge": rig.bridges.values(),
        }
        found: dict[str, float] = {}
        for name, roots in parts.items():
            found |= sizes.of_objects(name, roots, beyond)
        return found

    def sizes(self) -> dict[str, float]:
        gc.collect()
        cards = [node.sd_card.files.values() for node in self.rig.nodes.values()]
        return {
            "process: allocated blocks": sys.getallocatedblocks(),
            **sizes.of_process("process", os.getpid()),
            **self.objects(),
            "metrics: lines": self._metrics.scrape().response().body.count(b"\n"),
            "saved on the nodes' cards: bytes": sum(len(each) for card in cards for each in card),
            **sizes.of_state(self.rig.state, self.rig.database.query),
        }

    def _histories(self) -> dict[str, histories.History]:
        agents = [node.agent for node in self.rig.nodes.values() if node.agent]
        return histories.in_memory(self.controller, self._requests.strategy, agents)

    async def _live(self, days: int) -> None:
        for _ in range(days):
            self._maintain()
            for _ in range(REQUESTS_A_DAY):
                await self._ask()
                await self._change_one()
                self.rig.run(DAY_S / REQUESTS_A_DAY / SPEED)
            self.days += 1

    def _maintain(self) -> None:
        """Each day a node is off for hours, another gets a new battery, and a token is renewed."""
        rig, controller, day = self.rig, self.controller, self.days
        name = _FAULTY[day % len(_FAULTY)]
        # Resuming a node clears its history of outages, so one is never drained.
        if is_planned := day % 3 == 0 and name != _FAULTY[0]:
            operations.set_drained(controller, name, True)
            self._in_hours(12, lambda: operations.set_drained(controller, name, False))
        self._in_hours(1, lambda: rig.nodes[name].power_off(in_order=is_planned))
        self._in_hours(self._random.uniform(1.2, 12), rig.nodes[name].power_on)

        serviced = rig.site.nodes[1 + day % (len(rig.site.nodes) - 1)]
        rig.nodes[serviced.id].board.set_charge(serviced.battery_j)
        if day % 2:  # or else the controller has to notice
            operations.replace_battery(controller, serviced.id)

        tenant = _TENANTS[day % len(_TENANTS)]
        operations.revoke_token(controller, tenant)
        controller.tenants.issue(tenant, Quota())

    def _in_hours(self, hours: float, action: Callable[[], object]) -> None:
        self.rig.clock.call_later(hours * HOUR_S / SPEED, action)

    async def _ask(self) -> None:
        random = self._random
        self.requests += 1
        names = random.sample(list(_PLACES), random.randint(1, 2))
        points = [_PLACES[name] for name in names] if random.random() < 0.98 else [(500, 500)]
        request = Request(
            id=f"lease-{self.requests:06}",
            duration_s=random.uniform(2, 5) * HOUR_S,
            points=points,
            rate_bps=60,
            cpu_mips=random.choice([20, 50, 150]),
            power_w=0.01,
            on_crash=random.choice(["fail_lease", "drop_point"]),
        )
        if "r" not in names and random.random() < 0.4:  # the radio would take days to bring one
            request = self._with_new_program(request)
        self._recent.append(request)
        queue_s = random.choice([0, HOUR_S, HOUR_S])
        await self._requests.submit(request, Caller(random.choice(_TENANTS)), queue_s)

    def _with_new_program(self, request: Request) -> Request:
        changes = {"settings": {"habit": self._random.choice(HABITS)}, "rate_bps": 500}
        return request.model_copy(update=changes).with_code(self._random.randbytes(_PROGRAM_BYTES))

    async def _change_one(self) -> None:
        request, draw = self._random.choice(self._recent), self._random.random()
        if request.id not in self.controller.bookings.leases.by_id:
            return
        with contextlib.suppress(InputError):  # it is queued, or ending
            if draw < 0.05:
                self._requests.cancel(request.id, THE_OPERATOR)
            elif draw < 0.1:
                await self._requests.extend(request.id, HOUR_S, THE_OPERATOR)
            elif draw < 0.2 and request.program:
                await self._requests.update(self._with_new_program(request), THE_OPERATOR)


def run(folder: Path) -> Readings:
    readings = Readings()
    with contextlib.closing(Year(folder)) as year:
        while year.days < 365:
            year.live(1)
            readings.add_fills(year.leases, year.fills())
            # The histories in memory are not among the objects that are counted, and need no wait.
            if readings.were_full(sizes.STORED_HISTORIES) and year.days % 3 == 0:
                readings.add_sizes(year.leases, year.sizes())
            if year.days % 30 == 0:
                print(f"day {year.days}: {year.leases:,} leases", file=sys.stderr)
        endings = ", ".join(f"{count:,} {state}" for state, count in year.endings.most_common())
        print(f"{year.days} days, {year.requests:,} requests: {endings}\n")
    return readings
