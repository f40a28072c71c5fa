"""A seeded schedule of requests and faults, with the invariants checked after each step."""

import contextlib
import sqlite3
import tempfile
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from random import Random
from unittest import mock

import numpy as np
import structlog

from controller.errors import InputError
from controller.service import operations
from controller.service.storage.disk import StoreError
from controller.service.storage.writer import Writer
from controller.strategies import handovers
from controller.strategies.base import Strategy, StrategyError
from controller.views import NewMaintenance
from node_agent.protocol.messages import route_tag
from tests.support import witness
from tests.support.rig import LATENCY_S, Rig
from tests.support.sites import request, site

STEPS = 25
REST_S = 40  # outlasts every timeout but the probation of a flapping node


class BrokenSolver(Strategy):
    name = "broken"

    def place(self, draft, name):
        raise StrategyError("the solver crashed")


def run_schedule(seed, folder=None, books_ahead=True, kind=None):
    """Returns a tally of the steps and of what was checked, or raises AssertionError."""
    with (
        tempfile.TemporaryDirectory(dir=folder) as scratch,
        structlog.testing.capture_logs() as events,
        # Scaled down like the batteries, so that hand-overs come due within a schedule.
        mock.patch.multiple(handovers, MARGIN_S=4.0, SHORTEST_STRETCH_S=5.0),
    ):
        schedule = (kind or Schedule)(seed, Path(scratch, "state"), events)
        try:
            return schedule.run(books_ahead)
        finally:
            schedule.rig.stop_controller()


class Schedule:
    def __init__(self, seed, state, events):
        self.random = random = Random(seed)
        self.places = {
            f"n{n}": (25 * (n % 3) + random.uniform(0, 6), 22 * (n // 3)) for n in range(6)
        }
        limits = {
            "cpu_mips": random.choice([100, 220]),
            "bandwidth_bps": random.choice([100_000, 250_000]),
        }
        described = self.site(sensing_range_m=27, battery_j=random.choice([600, 32_400]), **limits)
        strategy = random.choice(["priced", "greedy"])
        self.rig = Rig(described, state, events, strategy, seed, runner=witness.WitnessRunner)
        self.wall_offsets_s = {self.rig.wall_offset_s}
        for name, node in self.rig.nodes.items():
            self.watch_power(name, node)
        self.rig.after_message = self.check_nodes
        self.acknowledged = {}  # by id: the start and end of each run; none once cancelled
        self.queued = set()
        self.samples = Counter()
        self.is_disk_full = self.is_broker_down = False
        self.is_link_clean = True

    def site(self, **keys):
        return site(self.places, **keys)

    def steps(self, books_ahead):
        steps = [getattr(self, name) for name in dir(self) if name.startswith("step_")]
        steps += 5 * [self.step_submit]
        if books_ahead:
            steps += 2 * [getattr(self, name) for name in dir(self) if name.startswith("book_")]
        return steps

    def pause(self):
        """Mostly so brief that the next step meets this one's commands on the wire."""
        self.rig.run(self.random.choice([0, 0.012, 0.035, 0.3, 3, 40]))

    def run(self, books_ahead):
        commit, taken = Writer.commit, Counter()

        def unless_full(*arguments, **keys):
            if self.is_disk_full:
                raise sqlite3.OperationalError("database or disk is full")
            return commit(*arguments, **keys)

        with mock.patch.object(Writer, "commit", unless_full):
            for step in self.random.choices(self.steps(books_ahead), k=STEPS):
                taken[step.__name__] += 1
                with contextlib.suppress(StoreError):
                    step()
                self.pause()
                self.check_books()
            self.heal()
            self.check_books()
            self.check_at_rest()
            self.check_output(taken)
        taken["reservations started"] = len(self.rig.logged("reservation.started"))
        taken["hand-overs"] = sum(e["cause"] == "plan" for e in self.rig.logged("point.moved"))
        return taken

    def node(self):
        return self.random.choice(list(self.places))

    def is_serving(self):
        controller = self.rig.controller
        return controller and controller.ready and controller.connected

    def open_lease(self):
        booked = self.rig.controller.bookings.ledger.leases if self.is_serving() else ()
        names = [name for name in booked if name in self.acknowledged]
        return self.random.choice(names) if names else None

    def asked(self, name, points, keys):
        asked = request(name, *points, **{"duration_s": self.random.choice([5, 60, 900])} | keys)
        return asked.with_code(self.random.choice([None, b"one", b"two", witness.ONCE]))

    def step_submit(self, queue_s=0, **keys):
        if not self.is_serving():
            return
        random, name = self.random, f"r{len(self.acknowledged)}-{self.random.getrandbits(24)}"
        points = [
            (random.uniform(0, 56), random.uniform(0, 22)) for _ in range(random.randint(1, 3))
        ]
        asked = self.asked(name, points, keys)
        outcome = self.rig.submit(asked, settle_s=0, queue_s=queue_s)
        if outcome.admitted:
            first_s = self.rig.clock.time() + (asked.start_in_s or 0)
            if outcome.waits_for:  # the outcome says for how long, but rounds it
                told_s = first_s + outcome.starts_in_s
                first_s = self.rig.controller.bookings.ledger.leases[name].start_s
                assert abs(first_s - told_s) < 0.051, name
            starts_s = [first_s + run * (asked.every_s or 0) for run in range(asked.times)]
            self.acknowledged[name] = [[s, s + asked.duration_s] for s in starts_s]
        elif outcome.state:
            self.queued.add(name)

    def book_a_reservation(self):
        self.step_submit(start_in_s=self.random.choice([0.02, 3, 45]))

    def book_a_repeat(self):
        every_s, start_in_s = self.random.choice([8, 8.5, 25]), self.random.choice([0, 3])
        self.step_submit(duration_s=8, every_s=every_s, times=3, start_in_s=start_in_s)

    def book_more_than_a_battery(self):
        self.step_submit(duration_s=60, power_w=self.rig.site.nodes[1].battery_j / 45)

    def book_a_place_in_the_queue(self):
        self.step_submit(queue_s=100, duration_s=20, exclusive=True)

    def book_maintenance(self):
        if self.is_serving():
            wall_s = self.rig.clock.time() + self.rig.wall_offset_s + self.random.choice([0, 20])
            start = datetime.fromtimestamp(wall_s, UTC)
            wanted = NewMaintenance(nodes=[self.node()], start=start, duration_s=10)
            operations.book_maintenance(self.rig.controller, wanted)

    def step_submit_to_a_broken_solver(self):
        with mock.patch.object(self.rig.requests, "strategy", BrokenSolver()):
            self.step_submit()

    def step_cancel(self):
        if (name := self.open_lease()) and self.rig.cancel(name).state == "cancelled":
            self.acknowledged[name] = []

    def step_extend(self):
        with contextlib.suppress(InputError):
            if (name := self.open_lease()) and self.rig.extend(name, 30, settle_s=0).admitted:
                self.acknowledged[name][self.rig.lease(name).run][1] += 30

    def step_update(self):
        if (name := self.open_lease()) and (asked := self.rig.lease(name).request).program:
            with contextlib.suppress(InputError):
                self.rig.update(asked.with_code(self.random.randbytes(4)), settle_s=0)

    def step_drain_or_resume(self):
        if self.is_serving():
            name = self.node()
            self.rig.set_drained(name, name not in self.rig.controller.holds.drained)

    def step_kill_or_start_the_controller(self):
        if self.rig.controller:
            self.rig.stop_controller()
        elif not self.is_disk_full:
            self.rig.start_controller(connected=not self.is_broker_down)

    def step_restart_the_controller(self):
        self.step_kill_or_start_the_controller()
        self.step_kill_or_start_the_controller()

    def step_stop_or_start_the_broker(self):
        self.is_broker_down = not self.is_broker_down
        self.rig.set_broker(not self.is_broker_down)

    def step_kill_or_revive_a_node(self):
        node = self.rig.nodes[self.node()]
        (node.power_off if node.agent else node.power_on)()

    def step_shut_down_or_revive_a_node(self):
        node = self.rig.nodes[self.node()]
        node.power_off(in_order=True) if node.agent else node.power_on()

    def step_reboot_a_node(self):
        self.rig.reboot(self.node(), in_order=False)

    def step_restart_an_agent(self):
        self.rig.reboot(self.node())

    def watch_power(self, name, node):
        power_off = node.power_off

        def noting_cuts(in_order=False):
            for run in self.rig.runners[name].runs if node.agent and not in_order else ():
                run.cut_at = run.cut_at or self.rig.clock.time()
            power_off(in_order=in_order)

        node.power_off = node.board.on_empty = noting_cuts

    def step_cut_or_mend_a_link(self):
        self.rig.cut ^= {self.node()}

    def step_disturb_or_calm_the_messages(self):
        self.is_link_clean = not self.is_link_clean
        copies = [[], [0.01], [0.01], [0.01], [0.01, 0.01], [0.4], [0.01, 3]]
        self.rig.delays = lambda *_: (
            [LATENCY_S] if self.is_link_clean else self.random.choice(copies)
        )

    def step_replay_an_old_message(self):
        node, message = self.random.choice(self.rig.transcript)
        self.rig.carry(node, message)

    def step_jump_the_wall_clock(self):
        self.rig.wall_offset_s += self.random.choice([-1e8, -3600, 3600, 1e8])
        self.wall_offsets_s.add(self.rig.wall_offset_s)

    def step_fill_or_free_the_disk(self):
        self.is_disk_full = not self.is_disk_full
        self.rig.store_all()  # so that the controller notices before the next request

    def heal(self):
        self.is_disk_full, self.is_link_clean = False, True
        self.rig.cut.clear()
        if self.is_broker_down:
            self.step_stop_or_start_the_broker()
        if not self.rig.controller:
            self.rig.start_controller()
        for name, node in self.rig.nodes.items():
            if not self.is_alive(name):
                node.power_on()
        self.rig.run(REST_S)

    def is_alive(self, name):
        """Whether it is up, or down with its alarm set."""
        node = self.rig.nodes[name]
        return bool(node.agent) or node.board.back_at is not None

    def check_nodes(self):
        for node, simulated in zip(self.rig.site.nodes, self.rig.nodes.values(), strict=True):
            tasks = simulated.agent.tasks.values() if simulated.agent else ()
            assert sum(task.spec.cpu_mips for task in tasks if task.is_running) <= node.cpu_mips, (
                node.id
            )

    def check_books(self):
        if not (controller := self.rig.controller):
            return
        controller.keep_time()
        ledger = controller.bookings.ledger
        assert (
            min(ledger.free_cpu_mips.min(), ledger.free_memory_kb.min(), ledger.free_airtime.min())
            > -1e-6
        )
        hosted = Counter(host for lease in ledger.leases.values() for host in lease.hosts)
        used_mips = [69.23 * hosted[node] for node in range(ledger.network.size)]
        np.testing.assert_allclose(
            ledger.network.cpu_mips - ledger.free_cpu_mips, used_mips, atol=1e-6
        )
        booked = {lease.request.id for lease in ledger.leases.values()}
        assert booked <= {*self.acknowledged, *self.queued}
        for stay in (stay for stays in ledger.stays for stay in stays):
            memory_kb, cpu_mips, airtime = ledger.room(stay.host, stay.from_s, stay.to_s)
            assert min(memory_kb, cpu_mips, *airtime) > -1e-6, stay
        now_s = self.rig.clock.time()
        for name, runs in self.acknowledged.items():
            record = self.rig.lease(name)
            if all(abs(at_s - now_s) > 1e-3 for run in runs for at_s in run):
                left = [start_s for start_s, end_s in runs if end_s > now_s]
                assert len(ledger.runs_of(name)) == len(left), name
                assert record.state.is_active == bool(left and left[0] < now_s), name
                assert record.state.is_reservation == bool(left and left[0] > now_s), name
            stored = self.rig.page(name).totals.stored
            assert stored >= self.samples[name], name
            self.samples[name] = stored

    def check_at_rest(self):
        """A lease may be ending or a point moving just now, so a difference gets time to pass."""
        for _ in range(3):
            if not (difference := self.difference()):
                return
            self.rig.run(3)
        raise AssertionError(difference)

    def check_output(self, tally):
        """Every lease is ended, and then gives up all its data, unless a battery has run out."""
        for name in [*self.acknowledged, *self.queued]:
            self.rig.cancel(name)

        def is_awaited(name):
            return any(map(self.is_alive, self.rig.lease(name).senders))

        self.rig.until(lambda: not any(map(is_awaited, self.acknowledged)), within_s=120)
        self.rig.controller.flush()
        for name in self.acknowledged:
            witness.check_checkpoints(self.rig, name)
            if not self.rig.lease(name).senders:
                tally.update(witness.check_output(self.rig, name, self.wall_offsets_s))

    def difference(self):
        self.rig.controller.keep_time()
        ledger = self.rig.controller.bookings.ledger
        network = ledger.network
        for number, (name, node) in enumerate(self.rig.nodes.items()):
            if node.agent is None:  # it is down, or its battery is empty
                if self.is_alive(name) and ledger.is_awake(number):
                    return f"{name} is down, and the ledger has work for it"
                continue
            parent = network.ids[network.parent[number]] if network.hops[number] > 0 else ""
            is_routed = not network.reachable[number] or node.agent._route == route_tag(parent)
            actual = (self.rig.running().get(name, []), node.agent._awake, is_routed)
            if actual != (sorted(ledger.hosted[number]), ledger.is_awake(number), True):
                return f"{name} has {actual}; the ledger has {ledger.hosted[number]}"
        records = self.rig.controller.bookings.leases
        for record in (record for record in records if record.state.is_reservation):
            for host in ledger.first_host_ids(record.id):
                digest = record.request.program
                is_due = host and digest and self.rig.nodes[host].agent
                if (is_due and not self.rig.runners[host].cache.read(digest)) or not (
                    host or self.rig.view(record.id).at_risk
                ):
                    return f"{record.id} is not ready on {host}"
        states = {record.id: record.state.public for record in records}
        return "" if set(states.values()) <= {"running", "degraded", "queued"} else str(states)
