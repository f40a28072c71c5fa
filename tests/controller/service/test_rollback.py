"""An update whose program keeps crashing, and points that are retried."""

import pytest

from controller.service.output.retention import prune_history
from node_agent.protocol.limits import TRIAL_S
from tests.support.counting import Counter, CountingRunner
from tests.support.sites import AT_A, AT_B, MIDDLE, fork, program

TYPO = "the program exited with 1\nNameError: pirnt"


class Runner(CountingRunner):
    """A program whose code is in `bad` crashes at once."""

    bad = (b"typo", b"another typo")

    def launch(self, *arguments):
        run = Counter(*arguments)
        if run.code in self.bad:
            self.clock.call_later(0.1, lambda: run.keep_crashing(TYPO))
        return run


@pytest.fixture
def rig(make_rig, slow_ticks):
    return make_rig(fork(cpu_mips=100), runner=Runner)


def running_code(rig, node="a"):
    return rig.runners[node].runs[-1].code


@pytest.mark.parametrize("on_crash", ["fail_lease", "drop_point", "retry"])
def test_a_bad_update_goes_back_and_the_lease_keeps_its_place(rig, on_crash):
    rig.submit(program("r", AT_A, on_crash=on_crash), settle_s=3)
    rig.submit(program("waiting", AT_A), queue_s=9000)
    end_s = rig.lease("r").end_s
    rig.update(program("r", AT_A, code=b"typo", on_crash=on_crash, settings={"a": 1}), settle_s=10)
    view = rig.view("r")
    assert (view.state, view.revision, running_code(rig)) == ("running", 3, b"count")
    assert (view.rolled_back, view.data.last_error) == ("revision 2 kept crashing on a", TYPO)
    assert "rolled back, since revision 2 kept crashing on a: program, settings" in rig.said("r")
    assert (rig.lease("r").end_s, rig.view("waiting").state) == (end_s, "queued")
    assert rig.counts("r") == list(range(1, len(rig.counts("r")) + 1))
    assert len(rig.logged("lease.rolled_back")) == 1

    rig.update(program("r", AT_A, code=b"mended", on_crash=on_crash), settle_s=3)
    assert (running_code(rig), rig.view("r").rolled_back, rig.view("r").reason) == (
        b"mended",
        "",
        "",
    )


def test_sending_the_former_request_again_clears_the_notice_and_restarts_nothing(rig):
    rig.submit(program("r", AT_A))
    rig.update(program("r", AT_A, code=b"typo"), settle_s=10)
    rig.update(program("r", AT_A))
    assert (rig.view("r").revision, rig.view("r").reason) == (3, "")


def test_it_goes_back_to_the_last_program_that_worked(rig):
    rig.submit(program("r", AT_A))
    rig.update(program("r", AT_A, code=b"good"), settle_s=3)
    rig.update(program("r", AT_A, code=b"typo"), settle_s=2)
    rig.update(program("r", AT_A, code=b"another typo", duration_s=5000), settle_s=10)
    assert (running_code(rig), rig.view("r").duration_s) == (b"good", 5000)


def test_the_way_back_survives_a_restart_and_a_sweep_of_programs(rig):
    rig.submit(program("r", AT_A))
    rig.update(program("r", AT_A, code=b"typo"), settle_s=0.5)
    rig.database.write(lambda connection, _: prune_history(connection), [])
    rig.store_all()
    assert rig.database.query("SELECT count(*) FROM programs") == [(2,)]
    rig.restart_controller(after_s=10)
    rig.run(5)
    assert (rig.view("r").state, running_code(rig)) == ("running", b"count")


def test_an_update_that_has_run_for_ten_minutes_stays(rig):
    rig.submit(program("r", AT_A))
    rig.update(program("r", AT_A, code=b"good"), settle_s=TRIAL_S + 5)
    rig.runners["a"].runs[-1].keep_crashing(TYPO)
    rig.run(10)
    assert rig.view("r").state == "failed"


def test_a_typo_at_the_end_of_a_long_loop_is_rolled_back_too(rig):
    rig.submit(program("r", AT_A))
    rig.update(program("r", AT_A, code=b"slow typo"), settle_s=0.1)
    (run := rig.runners["a"].runs[-1]).halt()
    run.resume = lambda: None
    for _ in range(5):
        rig.run(300)
        run.exit(TYPO)
    rig.run(5)
    assert (rig.view("r").state, running_code(rig)) == ("running", b"count")


def test_a_program_that_never_worked_is_not_gone_back_to_and_its_error_is_forgotten(rig):
    rig.submit(program("r", AT_A, code=b"typo", on_crash="retry"), settle_s=6)
    rig.update(program("r", AT_A, code=b"another typo", on_crash="retry"), settle_s=6)
    assert (rig.view("r").rolled_back, rig.view("r").crashing) == ("", [0])
    rig.update(program("r", AT_A, on_crash="retry"), settle_s=0)
    rig.runners["a"].runs[-1].exit(TYPO)
    rig.run(5)
    assert (running_code(rig), rig.view("r").data.last_error) == (b"count", "")


def test_it_is_said_if_the_former_needs_no_longer_fit(rig):
    rig.submit(program("r", AT_A, cpu_mips=80))
    rig.update(program("r", AT_A, code=b"typo", cpu_mips=10))
    rig.submit(program("other", AT_A, cpu_mips=80), settle_s=10)
    assert (rig.view("r").state, rig.view("other").state) == ("failed", "running")
    assert "cannot be rolled back: no room for point 0" in rig.said("r")


def test_an_update_of_program_and_end_logs_no_refusal(rig):
    rig.submit(program("r", AT_A))
    rig.update(program("r", AT_A, code=b"good", duration_s=5000), settle_s=3)
    assert (running_code(rig), rig.logged("command.refused")) == (b"good", [])


def test_a_retried_point_backs_off_and_returns_while_the_others_run(rig):
    rig.runners["a"].bad = (b"count",)
    rig.submit(program("r", AT_A, AT_B, on_crash="retry"), settle_s=900)
    view = rig.view("r")
    assert (view.state, view.hosts, view.crashing) == ("running", ["a", "b"], [0])
    assert view.reason == "retrying point 0: the program keeps crashing on a"
    pauses = [line.text.split()[-2] for line in rig.log("r") if "restarting" in line.text]
    assert " ".join(pauses) == "0.25 0.5 1 2 4 8 16 32 64 128 256 300 300"
    del rig.runners["a"].runs[-1].resume
    rig.run(300)
    assert (rig.view("r").reason, bool(rig.sample_numbers("r"))) == ("", True)


def test_a_retried_point_tries_another_host_but_does_not_keep_moving(rig):
    rig.submit(program("r", MIDDLE, code=b"typo", on_crash="retry"), settle_s=600)
    assert [move["cause"] for move in rig.logged("point.moved")] == ["crash"]
    assert (rig.view("r").state, rig.view("r").crashing) == ("running", [0])
