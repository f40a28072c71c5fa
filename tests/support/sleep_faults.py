"""Schedules of faults on a site whose idle nodes go down between check-ins."""

from controller.model.check_ins import schedule_of
from controller.service import operations
from node_agent.protocol.messages import Ack, Sleep
from tests.support.faults import Schedule
from tests.support.rig import LATENCY_S
from tests.support.sites import request, site
from tests.support.sleeping import down, keep_up, run_to

PERIODS_S = 40, 60
LONGEST_S = 1.5 * max(PERIODS_S)  # of an oversleep, a keep-up or a hold
_ALARMS = "node.missed", "node.offline", "node.rebooted", "node.duplicate", "agent.unheard"


class SleepySchedule(Schedule):
    """All the usual faults, and those of going down. Many steps fall at the edge of a check-in."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        for node in self.rig.nodes.values():
            node.board.drift = self.random.choice([0, 5e-5, -5e-5, 0.01, -0.01])
        self.sleepers = list(self.places)[1:]

    def site(self, **keys):
        random, idle_w = self.random, keys["battery_j"] / 10_000
        self.keys = keys | {"idle_w": idle_w, "sleep_w": idle_w / 30, "wake_j": 5 * idle_w}
        self.keys |= {"boot_s": random.choice([0, 5]), "link": random.choice(["ip", "mqtt"])}
        return self.site_with(random.choice(PERIODS_S))

    def site_with(self, period_s):
        self.check_ins = schedule_of(period_s, on_radio=False)
        return site(self.places, check_in_s=period_s, **self.keys)

    def run(self, books_ahead):
        tally = super().run(books_ahead)
        self.check_sleep()
        self.check_service()
        tally["sleeps"] = len(self.rig.logged("node.asleep"))
        tally["missed check-ins"] = len(self.rig.logged("node.missed"))
        return tally

    def pause(self):
        if self.random.random() < 0.7:
            super().pause()
            return
        edge_s = self.random.choice([0, self.check_ins.window_s])
        self.run_to_check_in(edge_s + self.random.choice([-1, -0.005, 0.015, 0.1, 0.205, 0.3]))

    def run_to_check_in(self, after_s):
        run_to(self.rig, self.check_ins.next_s(self.rig.clock.time() - after_s) + after_s)

    def sleeper(self):
        """One that is down, if any is."""
        return self.rig.nodes[self.random.choice(sorted(down(self.rig)) or self.sleepers)]

    def book_between_check_ins(self):
        self.step_submit(start_in_s=self.random.uniform(1, 2) * self.check_ins.period_s)

    def step_oversleep(self):
        if (board := self.sleeper().board).back_at is not None:
            board.set_alarm(self.random.uniform(0, LONGEST_S))

    def step_cut_the_power_of_a_sleeper(self):
        self.sleeper().power_off()

    def step_change_a_battery(self):
        node = self.sleeper()
        node.power_off()
        node.board.set_charge(self.keys["battery_j"])
        node.power_on()
        if self.is_serving() and self.random.random() < 0.5:
            operations.replace_battery(self.rig.controller, node.board.sheet.id)

    def step_lose_orders_or_their_answers(self):
        lost, self.is_link_clean = self.random.choice([Sleep, Ack]), False
        self.rig.delays = lambda _, message: (
            [LATENCY_S] if self.is_link_clean or not isinstance(message, lost) else []
        )

    def step_keep_a_node_up(self):
        if self.is_serving():
            keep_up(self.rig, self.node(), self.random.choice([0, 10, LONGEST_S]))

    def step_hold_a_board(self):
        if agent := self.rig.nodes[self.node()].agent:
            agent.sleeper.hold(self.random.choice([10, LONGEST_S]))

    def step_change_the_period(self):
        if self.is_serving():
            self.rig.site = self.site_with(self.random.choice(PERIODS_S))
            self.rig.change_site(self.rig.site)

    def watch_power(self, name, node):
        super().watch_power(name, node)
        power_off = node.power_off

        def only_when_idle(in_order=False):
            if node.agent and node.agent.sleeper.is_leaving:
                assert name not in self.rig.running(), f"{name} goes down with a running point"
            power_off(in_order=in_order)

        node.power_off = only_when_idle

    def heal(self):
        super().heal()
        if self.rig.controller.bookings.ledger.network.site != self.rig.site:  # the disk was full
            self.rig.change_site(self.rig.site)
        self.rig.run(LONGEST_S)

    def check_at_rest(self):
        """Once while all nodes are up, and once while the idle ones are down."""
        for after_s in (2, self.check_ins.period_s / 2):
            self.run_to_check_in(after_s)
            super().check_at_rest()

    def check_sleep(self):
        """With no lease left, each node keeps to its check-ins, and the controller knows."""
        rig, period_s = self.rig, self.check_ins.period_s
        self.run_to_check_in(period_s / 2)
        logged = len(rig.events)
        for _ in range(2):
            for name in filter(self.has_charge, self.sleepers):
                view, back_at = rig.node(name), rig.nodes[name].board.back_at
                assert back_at, f"{name} is not down: {view.stays_up}"
                due_in_s = self.check_ins.next_s(rig.clock.time()) - rig.clock.time()
                assert abs(back_at - rig.clock.time() - due_in_s) < 1, name
                assert (view.online, view.missed_check_ins) == (True, 0), name
                assert abs(view.asleep_for_s - due_in_s) < 0.1, name
            self.run_to_check_in(2)
            for name in filter(self.has_charge, self.sleepers):
                assert rig.nodes[name].agent, f"{name} is not back"
                assert rig.controller.fleet.members[name].is_up, name
            self.run_to_check_in(period_s / 2)
        self.check_no_alarm(rig.events[logged:])

    def check_service(self):
        """A request that is admitted on the sleeping site runs from the time that it was given."""
        outcome = self.rig.submit(request("last", (56, 22), duration_s=5), settle_s=0)
        if outcome.admitted:
            self.rig.run((outcome.starts_in_s or 0) + 1)
            assert self.rig.running() == {outcome.hosts[0]: [("last", 0)]}

    def check_no_alarm(self, events):
        alarms = [each for each in events if each["event"] in _ALARMS]
        assert not [each for each in alarms if self.has_charge(each["node"])], alarms

    def has_charge(self, name):
        return self.rig.nodes[name].board.charge_j > 1e-6


class CalmSchedule(SleepySchedule):
    """Nothing fails but the controller, briefly. So no node may be missed, and no point be late."""

    def steps(self, books_ahead):
        steps = [self.step_cancel, self.step_extend, self.step_update, self.step_drain_or_resume]
        steps += [self.step_keep_a_node_up, self.step_hold_a_board, self.step_change_the_period]
        steps += 2 * [self.step_submit, self.step_restart_the_controller]
        return steps + [getattr(self, name) for name in dir(self) if name.startswith("book_")]

    def pause(self):
        super().pause()
        self.check_no_alarm(self.rig.events)
        if self.random.random() < 0.3:
            Schedule.check_at_rest(self)
