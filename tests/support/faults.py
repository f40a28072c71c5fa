"""A seeded schedule of requests and faults, with the invariants checked after each step."""

import contextlib
import tempfile
from collections import Counter
from pathlib import Path
from random import Random
from unittest import mock

import numpy as np
import structlog

from controller.errors import InputError
from controller.service.storage.database import Database, StoreError
from controller.strategies.base import Strategy, StrategyError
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


def run_schedule(seed, folder=None):
    """Returns a tally of the steps and of what was checked, or raises AssertionError."""
    with (
        tempfile.TemporaryDirectory(dir=folder) as scratch,
        structlog.testing.capture_logs() as events,
    ):
        schedule = Schedule(seed, Path(scratch, "state"), events)
        try:
            return schedule.run()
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
        described = site(
            self.places, sensing_range_m=27, battery_j=random.choice([600, 32_400]), **limits
        )
        strategy = random.choice(["priced", "greedy"])
        self.rig = Rig(described, state, events, strategy, seed, runner=witness.WitnessRunner)
        self.wall_offsets_s = {self.rig.wall_offset_s}
        for name, node in self.rig.nodes.items():
            self.watch_power(name, node)
        self.rig.after_message = self.check_nodes
        self.acknowledged = {}  # by id: the time of its end, or None once cancelled
        self.samples = Counter()
        self.is_disk_full = self.is_broker_down = False
        self.is_link_clean = True

    def run(self):
        steps = [getattr(self, name) for name in dir(self) if name.startswith("step_")]
        steps += 5 * [self.step_submit]
        transaction, taken = Database.transaction, Counter()

        def unless_full(database):
            if self.is_disk_full:
                raise StoreError("the disk is full")
            return transaction(database)

        with mock.patch.object(Database, "transaction", unless_full):
            for step in self.random.choices(steps, k=STEPS):
                taken[step.__name__] += 1
                with contextlib.suppress(StoreError):
                    step()
                # Mostly so briefly that the next step meets this one's commands on the wire.
                self.rig.run(self.random.choice([0, 0.012, 0.035, 0.3, 3, 40]))
                self.check_books()
            self.heal()
            self.check_books()
            self.check_at_rest()
            self.check_output(taken)
        return taken

    def node(self):
        return self.random.choice(list(self.places))

    def is_serving(self):
        controller = self.rig.controller
        return controller and controller.ready and controller.connected

    def open_lease(self):
        names = list(self.rig.controller.bookings.ledger.leases) if self.is_serving() else []
        return self.random.choice(names) if names else None

    def step_submit(self):
        if not self.is_serving():
            return
        random, name = self.random, f"r{len(self.acknowledged)}-{self.random.getrandbits(24)}"
        points = [
            (random.uniform(0, 56), random.uniform(0, 22)) for _ in range(random.randint(1, 3))
        ]
        asked = request(name, *points, duration_s=random.choice([5, 60, 900]))
        asked = asked.with_code(random.choice([None, b"one", b"two", witness.ONCE]))
        if self.rig.submit(asked, settle_s=0).admitted:
            self.acknowledged[name] = self.rig.clock.time() + asked.duration_s

    def step_submit_to_a_broken_solver(self):
        with mock.patch.object(self.rig, "strategy", BrokenSolver()):
            self.step_submit()

    def step_cancel(self):
        if (name := self.open_lease()) and self.rig.controller.decisions.cancel(
            name
        ).state == "cancelled":
            self.acknowledged[name] = None

    def step_extend(self):
        with contextlib.suppress(InputError):
            if (name := self.open_lease()) and self.rig.extend(name, 30, settle_s=0).admitted:
                self.acknowledged[name] += 30

    def step_update(self):
        if (name := self.open_lease()) and (asked := self.rig.lease(name).request).program:
            with contextlib.suppress(InputError):
                self.rig.update(asked.with_code(self.random.randbytes(4)), settle_s=0)

    def step_drain_or_resume(self):
        if self.is_serving():
            mover, name = self.rig.controller.mover, self.node()
            mover.set_drained(name, name not in self.rig.controller.holds.drained)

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

    def heal(self):
        self.is_disk_full, self.is_link_clean = False, True
        self.rig.cut.clear()
        if self.is_broker_down:
            self.step_stop_or_start_the_broker()
        if not self.rig.controller:
            self.rig.start_controller()
        for node in self.rig.nodes.values():
            node.power_on()
        self.rig.run(REST_S)

    def check_nodes(self):
        for node, simulated in zip(self.rig.site.nodes, self.rig.nodes.values(), strict=True):
            tasks = simulated.agent.tasks.values() if simulated.agent else ()
            assert sum(task.spec.cpu_mips for task in tasks if task.is_running) <= node.cpu_mips, (
                node.id
            )

    def check_books(self):
        if not (controller := self.rig.controller):
            return
        controller.bookings.advance()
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
        assert set(ledger.leases) <= set(self.acknowledged)
        for name, end_s in self.acknowledged.items():
            record = self.rig.lease(name)
            left_s = -1 if end_s is None else end_s - self.rig.clock.time()
            if abs(left_s) > 1e-3:
                assert record.state.holds_resources == (name in ledger.leases) == (left_s > 0), name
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
        for name in list(self.rig.controller.bookings.ledger.leases):
            self.rig.controller.decisions.cancel(name)

        def is_awaited(name):
            return any(self.rig.nodes[node].agent for node in self.rig.lease(name).senders)

        self.rig.until(lambda: not any(map(is_awaited, self.acknowledged)), within_s=120)
        self.rig.controller.flush()
        for name in self.acknowledged:
            witness.check_checkpoints(self.rig, name)
            if not self.rig.lease(name).senders:
                tally.update(witness.check_output(self.rig, name, self.wall_offsets_s))

    def difference(self):
        self.rig.controller.bookings.advance()
        ledger = self.rig.controller.bookings.ledger
        network = ledger.network
        for number, (name, node) in enumerate(self.rig.nodes.items()):
            if node.agent is None:  # its battery is empty
                continue
            parent = network.ids[network.parent[number]] if network.hops[number] > 0 else ""
            is_routed = not network.reachable[number] or node.agent._route == route_tag(parent)
            actual = (self.rig.running().get(name, []), node.agent._awake, is_routed)
            if actual != (sorted(ledger.hosted[number]), ledger.is_awake(number), True):
                return f"{name} has {actual}; the ledger has {ledger.hosted[number]}"
        states = {record.id: record.state for record in self.rig.controller.bookings.leases}
        return "" if set(states.values()) <= {"running", "degraded"} else str(states)
