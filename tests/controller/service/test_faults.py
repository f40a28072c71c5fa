from collections import Counter

import pytest

from tests.support.faults import run_schedule
from tests.support.sites import AT_A, MIDDLE, fork, request


@pytest.mark.parametrize("seed", range(20))
def test_a_schedule_of_faults_breaks_no_invariant(seed):
    assert run_schedule(seed).total() > 0


@pytest.mark.parametrize("seed", [256, 745, 2286, 3339, 3589, 5050])
def test_a_schedule_that_once_failed_passes(seed):
    assert run_schedule(seed, books_ahead=False).total() > 0


def test_the_schedules_check_samples_files_cuts_and_bookings():
    tally = sum(map(run_schedule, range(53, 58)), Counter())
    assert min(tally["samples"], tally["files"], tally["leases with a cut"]) > 0
    assert min(tally["reservations started"], tally["hand-overs"]) > 0


def test_a_flapping_node_causes_no_storm_of_migrations(make_rig):
    rig = make_rig(fork())
    rig.submit(request("either", MIDDLE))
    rig.submit(request("only", AT_A))
    for _ in range(20):
        rig.cut.add("a")
        rig.run(40)
        rig.cut.clear()
        rig.run(20)
    moves = [entry["request"] for entry in rig.logged("point.moved")]
    assert (moves.count("either"), moves.count("only")) == (1, 3)
    rig.run(400)
    assert rig.running() == {"a": [("only", 0)], "b": [("either", 0)]}


@pytest.mark.parametrize(
    ("boot", "jump_s"), [("first", -1e8), ("first", 3600), ("second", -3600), ("second", 1e8)]
)
def test_a_lease_keeps_its_end_when_the_gateways_wall_clock_jumps(make_rig, jump_s, boot):
    rig = make_rig(fork())
    rig.submit(request("r", AT_A, duration_s=1000), settle_s=100)
    rig.stop_controller()
    rig.wall_offset_s += jump_s
    rig.gateway_boot = boot
    rig.restart_controller(after_s=199)
    assert rig.status().applications[0].remaining_s == pytest.approx(700, abs=0.1)
    rig.run(699)
    assert rig.running()
    rig.run(2)
    assert (rig.running(), rig.lease("r").state) == ({}, "completed")


@pytest.mark.parametrize(("jump_s", "left_s"), [(0, 700), (-1e8, 920), (1e8, 920)])
def test_after_a_total_power_cut_only_a_credible_wall_clock_counts(make_rig, jump_s, left_s):
    rig = make_rig(fork())
    rig.submit(request("r", AT_A, duration_s=1000), settle_s=100)
    rig.stop_controller()
    for node in rig.nodes.values():
        node.power_off()
        node.power_on()
    rig.wall_offset_s += jump_s
    rig.gateway_boot = "second"
    rig.restart_controller(after_s=196)
    rig.run(3)  # the boots that it knew get two seconds to answer
    assert rig.status().applications[0].remaining_s == pytest.approx(
        left_s, abs=25 if jump_s else 0.1
    )
    assert rig.running() == {"a": [("r", 0)]}


def test_losing_the_broker_is_not_taken_for_losing_the_nodes(make_rig):
    rig = make_rig(fork())
    rig.submit(request("r", MIDDLE))
    rig.set_broker(False)
    rig.run(600)
    rig.set_broker(True)
    rig.run(30)
    assert rig.logged("node.offline") == rig.logged("point.moved") == []
    assert rig.sample_numbers("r")[:600] == list(range(600))
