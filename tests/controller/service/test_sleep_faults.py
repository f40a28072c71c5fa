"""Seeded schedules of faults on sleeping sites, and the faults that they once brought out."""

import sqlite3
from collections import Counter

import pytest

from controller.service.storage.writer import Writer
from tests.support.faults import run_schedule
from tests.support.sites import AT_A, MIDDLE, fork, request, site
from tests.support.sleep_faults import CalmSchedule, SleepySchedule
from tests.support.sleeping import (
    OFF,
    PERIOD_S,
    down,
    keep_up,
    run_to,
    sleeping_rig,
    until_down,
    warnings,
)


def test_schedules_of_faults_send_nodes_down_and_make_them_miss_check_ins():
    tally = sum((run_schedule(seed, kind=SleepySchedule) for seed in range(3)), Counter())
    assert min(tally["sleeps"], tally["missed check-ins"], tally["samples"]) > 0


@pytest.mark.parametrize("seed", range(3, 10))
def test_a_schedule_of_faults_strands_no_node(seed):
    assert run_schedule(seed, kind=SleepySchedule)["sleeps"] > 0


@pytest.mark.parametrize("seed", range(3))
def test_with_no_fault_of_its_own_no_node_is_missed(seed):
    assert run_schedule(seed, kind=CalmSchedule)["sleeps"] > 0


def test_a_controller_that_is_killed_as_it_sends_a_node_down_still_expects_it(make_rig):
    rig = make_rig(fork(**OFF, link="ip"))
    while not rig.logged("node.asleep"):
        rig.run(0.05)
    rig.restart_controller(after_s=10)
    assert (down(rig), rig.node("a").online) == ({"a", "b"}, True)
    assert rig.submit(request("r", AT_A)).waits_for == ["a"]


def test_a_start_that_is_put_off_says_why_even_if_its_host_is_up(make_rig):
    rig = make_rig(fork(**OFF, link="ip", nodes={"b": {"memory_kb": 100}}))
    keep_up(rig, "a", 1000)
    until_down(rig, "b")
    rig.submit(request("first", AT_A, duration_s=50, memory_kb=200_000))
    outcome = rig.submit(request("second", MIDDLE, memory_kb=200_000))
    assert (outcome.hosts, outcome.waits_for) == (["a"], ["b"])
    assert rig.view("second").reason == "starts at the next check-in of b"


@pytest.mark.parametrize("restart_at_s", [40, 90], ids=["booked", "running"])
def test_a_restart_does_not_take_a_sleeping_detour_for_dead(make_rig, restart_at_s):
    places = {"s": (0, 0), "a": (28, 0), "b": (28, 14), "c": (56, 0)}
    rig = make_rig(site(places, sensing_range_m=5, **OFF))
    rig.submit(request("r", places["c"], start_in_s=50))
    run_to(rig, 30)
    rig.set_drained("a", True)
    run_to(rig, restart_at_s)
    rig.restart_controller()
    run_to(rig, PERIOD_S - 1)
    assert (rig.node("c").parent, "b" in down(rig)) == ("b", True)
    assert (rig.running(), warnings(rig)) == ({"c": [("r", 0)]}, [])


def test_an_order_that_has_waited_for_the_disk_makes_no_node_oversleep(make_rig, mocker):
    rig = sleeping_rig(make_rig)
    rig.submit(request("r", AT_A, start_in_s=5000))
    run_to(rig, PERIOD_S + 10)
    failing = mocker.patch.object(Writer, "commit", side_effect=sqlite3.OperationalError("I/O"))
    rig.cancel("r")
    run_to(rig, PERIOD_S + 90)
    mocker.stop(failing)
    until_down(rig)
    for name in "ab":
        assert rig.nodes[name].board.back_at == pytest.approx(2 * PERIOD_S, abs=0.6)
