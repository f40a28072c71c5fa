"""Readings against the ledger."""

import random

import pytest

from tests.support.power import distort
from tests.support.sites import AT_A, MIDDLE, fork, request, site

pytestmark = pytest.mark.usefixtures("slow_ticks")


def ledger_j(rig, name):
    return next(node.ledger_j for node in rig.status().nodes if node.id == name)


def test_noise_and_wild_readings_move_nothing(make_rig):
    rig, noise = make_rig(fork(battery_j=1000)), random.Random(1)
    rig.nodes["a"].board.set_charge(1000)
    distort(rig.nodes["a"].board, lambda j: 0 if noise.random() < 0.02 else j + noise.gauss(0, 20))
    rig.submit(request("r", MIDDLE, duration_s=4200), settle_s=4210)
    assert (rig.lease("r").state, rig.logged("point.moved")) == ("completed", [])
    assert ledger_j(rig, "a") == pytest.approx(rig.nodes["a"].board.charge_j, abs=40)


def test_a_node_that_drains_too_fast_loses_its_point_in_time(make_rig):
    rig = make_rig(fork(battery_j=1000))
    rig.submit(request("r", MIDDLE, duration_s=3000))
    board = rig.nodes["a"].board
    while rig.lease("r").hosts == ("a",) and board.powered:
        board.set_charge(board.charge_j - 3)  # two and a half times what was declared
        rig.run(10)
    assert board.charge_j > 100
    rig.run(3000)
    assert (rig.lease("r").state, rig.lease("r").interrupted) == ("completed", False)


def test_a_weak_relay_loses_the_points_behind_it(make_rig):
    places = {"s": (0, 0), "relay": (25, 20), "far": (42, 25), "near": (33, 0)}
    rig = make_rig(site(places, nodes={"near": {"battery_j": 5000}}, sensing_range_m=15))
    assert rig.submit(request("r", (39, 12))).hosts == ["far"]
    rig.nodes["relay"].board.set_charge(2)
    rig.run(30)
    assert rig.running() == {"near": [("r", 0)]}


def test_a_point_with_nowhere_to_go_runs_until_the_reserve(make_rig):
    rig = make_rig(fork(reserve_j=500))
    rig.submit(request("r", AT_A))
    rig.nodes["a"].board.set_charge(600)
    rig.run(400)
    assert rig.lease("r").state == "running"
    rig.run(200)
    assert (rig.lease("r").state, rig.running()) == ("degraded", {})
    assert 500 <= rig.nodes["a"].board.charge_j < 510


def test_a_new_battery_is_noticed_and_remembered(make_rig):
    rig = make_rig(fork())
    rig.nodes["a"].board.set_charge(100)
    rig.run(20)
    assert not rig.submit(request("r", AT_A)).admitted
    rig.nodes["a"].board.set_charge(32_400)
    rig.run(20)
    assert [entry["node"] for entry in rig.logged("battery.replaced")] == ["a"]
    rig.restart_controller()
    assert rig.submit(request("r", AT_A)).admitted
