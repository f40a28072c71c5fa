"""Random faults around leases that retry: sensors fail, and updates have typos."""

import contextlib

import pytest

from controller.errors import InputError
from tests.support.faults import Schedule, run_schedule

TYPO = b"typo"


class Retrying(Schedule):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.dead = set()
        for name, node in self.rig.nodes.items():
            node.board.sensors["temperature"] = lambda _, name=name: self.read(name)
            self.crash_typos(self.rig.runners[name])
        for _ in range(6):
            self.step_submit()

    def site(self, **keys):
        return super().site(sensors=["temperature"], **keys)

    def steps(self, books_ahead):
        return super().steps(books_ahead) + 6 * [self.step_break_a_sensor, self.step_bad_update]

    def read(self, node):
        if node in self.dead:
            raise OSError("a loose wire")
        return 21.5

    def crash_typos(self, runner):
        def launch(*arguments, launch=runner.launch):
            run = launch(*arguments)
            if run.code == TYPO:
                run.halt()
                run.resume = lambda: run._alarm.set(0.05)
                run._alarm._callback = lambda: run.exit("the program exited with 1")
                run.resume()
            return run

        runner.launch = launch

    def asked(self, name, points, keys):
        keys = {"sensor": "temperature", "on_crash": "retry", "duration_s": 900} | keys
        asked = super().asked(name, points, keys)
        return asked if asked.program else asked.model_copy(update={"period_s": 7})

    def step_break_a_sensor(self):
        self.dead ^= {self.random.choice([*self.rig.running(), self.node()])}
        self.rig.run(self.random.choice([0, 70]))

    def step_bad_update(self):
        if (name := self.open_lease()) and (asked := self.rig.lease(name).request).program:
            with contextlib.suppress(InputError):
                self.rig.update(asked.with_code(TYPO), settle_s=0)

    def heal(self):
        self.dead.clear()
        super().heal()

    def check_at_rest(self):
        super().check_at_rest()
        members = self.rig.controller.fleet.members.values()
        assert not any(each.is_up and each.cannot_read("temperature") for each in members)
        for record in self.rig.controller.bookings.leases:
            assert not (record.fallback and self.rig.view(record.id).crashing), record.id


@pytest.mark.parametrize("seed", range(3))
def test_no_lease_fails_and_all_holds_end(seed, tmp_path):
    assert run_schedule(seed, tmp_path, kind=Retrying)["step_bad_update"]
