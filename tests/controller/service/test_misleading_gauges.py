"""Readings that sag, jump, stick or stop."""

from random import Random

import pytest

from controller.service import operations
from firmware_stubs.gauge import SimulatedGauge
from tests.support.power import BIG, STAYS_UP, charge, distort, fast_rig, hours, nodes_of
from tests.support.sites import AT_A, HOUR, fork, request

pytestmark = pytest.mark.usefixtures("slow_ticks")


def starts(rig):
    return len(rig.logged("task.started"))


def read_as(rig, name, reading):
    distort(rig.nodes[name].board, lambda _: reading())


@pytest.mark.parametrize(("rested_j", "loaded_j"), [(13_000, 1600), (32_400, 1600), (5500, 2500)])
def test_a_sagging_battery_does_not_restart_its_point_without_end(make_rig, rested_j, loaded_j):
    rig = make_rig(fork(reserve_j=3240))
    read_as(rig, "a", lambda: loaded_j if rig.running() else rested_j)
    rig.run(120)
    assert rig.submit(request("r", AT_A, rate_bps=0), settle_s=1500).admitted
    assert (starts(rig), rig.lease("r").state) == (1, "degraded")
    assert not rig.logged("battery.replaced")
    assert rig.node("a").ledger_j <= loaded_j


def test_a_deep_sag_is_told_and_remembered_until_the_battery_is_new(make_rig):
    rig, rested_j = make_rig(fork(reserve_j=3240)), 13_000
    read_as(rig, "a", lambda: 1600 if rig.running() and rested_j < 32_400 else rested_j)
    rig.run(120)
    rig.submit(request("r", AT_A), settle_s=120)
    rig.restart_controller()
    rig.run(900)
    assert (starts(rig), nodes_of(rig, "battery.sags")) == (1, ["a"])
    assert "reads 35% lower under load" in rig.node("a").notes[-1]
    rested_j = 32_400
    rig.reboot("a", after_s=60)
    rig.run(60)
    assert (rig.lease("r").state, rig.node("a").notes) == ("running", [])
    assert nodes_of(rig, "battery.replaced") == ["a"]


@pytest.mark.parametrize("relax_s", [20, 150])
def test_a_slow_sag_is_one_too(make_rig, relax_s):
    rig = make_rig(fork(reserve_j=6000))
    board = rig.nodes["a"].board
    board.set_charge(16_000)
    board.gauge = SimulatedGauge(sag_per_w=2, relax_s=relax_s)
    rig.run(120)
    rig.submit(request("r", AT_A, duration_s=2 * HOUR, rate_bps=0), settle_s=HOUR)
    assert starts(rig) <= 2  # the last of a slow recovery may pass for charge
    assert not rig.logged("battery.replaced")


def test_a_sag_that_leaves_enough_costs_a_lease_nothing(make_rig):
    rig = fast_rig(make_rig, BIG | STAYS_UP)
    rig.nodes["a"].board.gauge = SimulatedGauge(sag_per_w=0.25)
    for number in range(3):
        rig.submit(request(f"r{number}", AT_A, power_w=1), 0)
        hours(rig, 2)
        assert (rig.lease(f"r{number}").state, starts(rig)) == ("completed", number + 1)
    assert rig.node("a").ledger_j == pytest.approx(
        rig.nodes["a"].board.charge_j - 189_000, rel=0.03
    )
    assert not rig.logged("battery.replaced") + rig.logged("lease.overdraws")
    assert nodes_of(rig, "battery.sags") == ["a"]


def test_a_full_battery_that_sags_is_never_taken_for_a_new_one(make_rig):
    rig = make_rig(fork())
    read_as(rig, "a", lambda: 20_000 if rig.running() else 32_400)
    for number in range(3):
        rig.submit(request(f"r{number}", AT_A, duration_s=700, rate_bps=0), settle_s=1400)
    assert (starts(rig), rig.logged("battery.replaced")) == (3, [])


def test_short_leases_that_declare_too_much_do_not_pass_for_a_sag(make_rig):
    rig = fast_rig(make_rig, {"idle_w": 0.2, "sleep_w": 0.2})
    for number in range(12):
        rig.field.true_power_w[f"r{number}"] = 0
        rig.submit(request(f"r{number}", AT_A, power_w=5, duration_s=300), 0)
        hours(rig, 1)
    assert rig.node("a").ledger_j == pytest.approx(rig.nodes["a"].board.charge_j, abs=2000)


def test_a_reading_that_drops_out_for_a_while_is_no_sag_and_no_new_battery(make_rig):
    rig = make_rig(fork(reserve_j=3240))
    read_as(rig, "a", lambda: 0 if 900 < rig.clock.time() < 960 else 20_000)
    rig.submit(request("r", AT_A, rate_bps=0), settle_s=1000)
    assert (starts(rig), rig.lease("r").state) == (2, "running")
    assert not rig.logged("battery.replaced") + rig.logged("battery.sags")


def test_a_loose_contact_is_doubted_and_its_low_reading_counts(make_rig):
    rig = make_rig(fork(reserve_j=3240))
    read_as(rig, "a", lambda: 0 if rig.clock.time() // 40 % 2 and is_loose else 20_000)
    is_loose = True
    rig.submit(request("r", AT_A, duration_s=3 * HOUR, rate_bps=0), settle_s=600)
    assert (starts(rig), nodes_of(rig, "gauge.doubted")) == (3, ["a"])
    assert not rig.logged("battery.replaced")
    assert "keeps jumping" in rig.node("a").gauge_doubt
    is_loose = False
    rig.run(HOUR + 120)
    assert (rig.lease("r").state, nodes_of(rig, "gauge.trusted")) == ("running", ["a"])


@pytest.mark.parametrize(("level_j", "noise_j"), [(32_400, 0), (25_000, 0), (25_000, 100)])
def test_a_stuck_gauge_is_doubted_and_the_ledger_goes_on(make_rig, level_j, noise_j):
    rig, noise = fast_rig(make_rig, STAYS_UP), Random(1)
    rig.nodes["a"].board.set_charge(level_j)
    read_as(rig, "a", lambda: level_j + noise.gauss(0, noise_j))
    hours(rig, 2)
    rig.restart_controller()
    hours(rig, 2)
    node = rig.node("a")
    assert node.ledger_j == pytest.approx(rig.nodes["a"].board.charge_j, abs=1000)
    assert (node.sleep.used_w, nodes_of(rig, "gauge.doubted")) == (1.1, ["a"])
    assert node.notes == [
        "a has a battery gauge that stands still while the battery should drain; "
        "the ledger's estimate counts"
    ]


def test_a_board_that_was_switched_off_has_neither_a_stuck_gauge_nor_a_new_battery(make_rig):
    rig = fast_rig(make_rig, BIG | STAYS_UP)
    rig.nodes["a"].board.gauge = SimulatedGauge(step=0.01)
    hours(rig, 2)
    rig.nodes["a"].power_off()
    hours(rig, 24)
    rig.nodes["a"].power_on()
    hours(rig, 2)
    assert rig.node("a").ledger_j == pytest.approx(rig.nodes["a"].board.charge_j, abs=3600)
    assert not rig.logged("gauge.doubted") + rig.logged("battery.replaced")


def test_a_battery_that_a_panel_holds_full_is_no_stuck_gauge(make_rig):
    rig = fast_rig(make_rig, STAYS_UP)
    distort(rig.nodes["a"].board, lambda joules: round(joules / 324) * 324)
    hours(rig, 1)
    charge(rig, "a", 3, for_hours=5)
    assert rig.node("a").ledger_j > 31_500
    assert not rig.logged("gauge.doubted")


def test_a_gauge_that_counts_in_whole_percent_needs_no_corrections(make_rig):
    rig = fast_rig(make_rig, BIG | STAYS_UP)
    rig.nodes["a"].board.gauge = SimulatedGauge(step=0.01)
    hours(rig, 12)
    assert not rig.logged("battery.corrected") + rig.logged("gauge.doubted")


@pytest.mark.parametrize(
    ("reading", "doubt"),
    [
        (lambda noise: noise.gauss(16_000, 4000), "is too noisy"),
        (lambda _: 50_000, "reads far more than the site file's battery_j"),
        (lambda _: 0, "has read empty for over an hour"),
        (lambda _: None, "has stopped giving readings"),
    ],
)
def test_the_operator_is_told_which_gauge_is_doubted_and_why(make_rig, reading, doubt):
    rig, noise = fast_rig(make_rig, {}), Random(1)
    read_as(rig, "b", lambda: reading(noise))
    hours(rig, 2)
    (event,) = rig.logged("gauge.doubted")
    assert (event["node"], event["log_level"]) == ("b", "warning")
    assert event["reason"].startswith(f"the gauge {doubt}")
    operations.replace_battery(rig.controller, "b")
    assert rig.node("b").gauge_doubt == ""
