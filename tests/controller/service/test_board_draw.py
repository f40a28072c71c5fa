"""The boards' own power, learned from their readings."""

from random import Random

import pytest

from controller.service.calendar import calendar
from controller.service.leases.records import OPERATOR
from firmware_stubs.gauge import SimulatedGauge
from tests.support.power import BIG, STAYS_UP, SUSPENDS, charge, distort, fast_rig, hours, nodes_of
from tests.support.sites import AT_A, AT_B, HOUR, MIDDLE, chain, fork, request

pytestmark = pytest.mark.usefixtures("slow_ticks")


def used(rig, name):
    node = rig.node(name)
    return node.idle.used_w, node.sleep.used_w


def test_admission_and_the_calendar_use_a_draw_that_the_site_file_does_not_state(make_rig):
    rig = fast_rig(make_rig, {}, STAYS_UP)
    hours(rig, 2)
    node = rig.node("a")
    assert used(rig, "a") == (1.1, 1.1)
    assert (node.sleep.file_w, node.sleep.measured_w) == (0, pytest.approx(1.1, abs=0.01))
    booked = calendar(rig.controller, HOUR, OPERATOR)
    left_s = (booked.nodes[1].empty_at - booked.start).total_seconds() * rig.controller.clock.speed
    assert left_s == pytest.approx(rig.nodes["a"].board.life_s, rel=0.02)
    assert not rig.submit(request("long", AT_A, duration_s=5.5 * HOUR), 0).admitted
    assert rig.submit(request("short", AT_A, duration_s=4.8 * HOUR), 0).admitted
    hours(rig, 5)
    assert (rig.lease("short").state, rig.lease("short").interrupted) == ("completed", False)
    assert nodes_of(rig, "draw.learned") == ["a", "b"]


def test_each_node_has_its_own_figures_and_a_relay_shows_its_idle_power(make_rig):
    true = SUSPENDS | {"nodes": {"b": {"idle_w": 2.5, "sleep_w": 0.6}}}
    rig = fast_rig(make_rig, BIG, true, layout=chain)
    hours(rig, 1)
    rig.submit(request("r", "c"), 0)
    hours(rig, 1.1)
    found = [watts for name in "abc" for watts in used(rig, name)]
    assert found == pytest.approx([1.1, 0.25, 2.5, 0.6, 1.1, 0.25], rel=0.02)
    assert not rig.logged("lease.overdraws")


def test_a_node_that_was_never_awake_takes_the_idle_power_of_its_kind(make_rig):
    rig = fast_rig(make_rig, BIG, SUSPENDS)
    hours(rig, 1)
    rig.submit(request("r", AT_A), 0)
    hours(rig, 2)
    assert (used(rig, "b"), rig.node("b").idle.measured_w) == ((1.1, 0.25), None)


def test_a_node_with_no_gauge_keeps_the_site_files_figures(make_rig):
    rig = fast_rig(make_rig, {"idle_w": 0.5, "sleep_w": 0.1}, STAYS_UP)
    distort(rig.nodes["b"].board, lambda _: None)
    rig.controller.batteries.expect_change("b")
    hours(rig, 2)
    assert (used(rig, "a"), used(rig, "b")) == ((1.1, 1.1), (0.5, 0.1))
    assert not rig.logged("gauge.doubted")


def test_a_board_that_draws_less_than_the_site_file_says_gets_more_leases(make_rig):
    rig = fast_rig(make_rig, STAYS_UP, {"sleep_w": 0.1})
    late = request("late", AT_A, start_in_s=20 * HOUR)
    assert not rig.plan(late).admitted
    hours(rig, 2)
    assert (used(rig, "a"), rig.plan(late).admitted) == ((1.1, 0.1), True)


def test_true_figures_in_the_site_file_are_left_as_they_are(make_rig):
    rig = fast_rig(make_rig, BIG | SUSPENDS)
    rig.submit(request("r", AT_A, duration_s=3 * HOUR), 0)
    hours(rig, 6)
    assert rig.controller.bookings.ledger.baseline.learned == {}
    assert not rig.logged("battery.corrected")


def test_what_was_learned_outlasts_a_restart_and_an_edit_of_the_site(make_rig):
    rig = fast_rig(make_rig, BIG, STAYS_UP)
    hours(rig, 2)
    rig.restart_controller(after_s=60)  # two hours, in which the ledger must drain
    assert rig.node("a").ledger_j == pytest.approx(rig.nodes["a"].board.charge_j, abs=2000)
    rig.change_site(fork(**BIG, idle_w=0.3))
    assert used(rig, "a") == (1.1, 1.1)
    assert rig.node("a").sleep.measured_w == pytest.approx(1.1, abs=0.01)


def test_a_lease_that_was_booked_on_the_wrong_draw_is_handed_over_in_time(make_rig):
    rig = fast_rig(make_rig, {}, {"idle_w": 1.1, "sleep_w": 0.03})
    rig.submit(request("r", MIDDLE, duration_s=10 * HOUR), 0)
    hours(rig, 10.1)
    assert (rig.lease("r").state, rig.lease("r").interrupted) == ("completed", False)
    assert {host for _, host in rig.lease("r").placed} == {"a", "b"}


@pytest.mark.parametrize("panel_w", [0.8, 3])
def test_sunshine_raises_the_level_but_is_not_promised(make_rig, panel_w):
    rig = fast_rig(make_rig, BIG, STAYS_UP)
    rig.nodes["a"].board.set_charge(100_000)
    hours(rig, 2)
    rig.events.clear()
    charge(rig, "a", panel_w, for_hours=10)
    level_j = rig.nodes["a"].board.charge_j
    assert rig.node("a").ledger_j == pytest.approx(level_j, abs=3600)
    assert used(rig, "a") == pytest.approx((1.1, 1.1), rel=0.03)
    assert not rig.plan(request("r", AT_A, duration_s=1.05 * level_j / 1.3)).admitted
    assert not rig.logged("battery.replaced") + rig.logged("gauge.doubted")
    assert min(e["change_j"] for e in rig.logged("battery.corrected") if e["node"] == "a") > 0
    assert rig.node("a").life_s == pytest.approx(level_j / 1.1, rel=0.1)


def test_a_step_in_the_readings_is_not_taken_for_a_draw(make_rig):
    rig = fast_rig(make_rig, BIG | SUSPENDS)
    hours(rig, 0.35)
    rig.nodes["a"].board.set_charge(0.9 * 360_000)
    hours(rig, 6)
    assert not rig.logged("draw.learned")


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "faults", [{"noise": 0.02}, {"step": 0.01}, {"sag_per_w": 0.05, "relax_s": 180}], ids=str
)
def test_a_rough_gauge_gives_the_draw_too(make_rig, faults, seed):
    rig = fast_rig(make_rig, {"battery_j": 150_000}, SUSPENDS, layout=chain)
    for node in rig.nodes.values():
        node.board.gauge = SimulatedGauge(**faults, random=Random(f"{seed}{node.board.sheet.id}"))
    hours(rig, 8 + seed / 3)
    rig.submit(request("r", "c", duration_s=6 * HOUR), 0)
    hours(rig, 6)
    assert used(rig, "a") == pytest.approx((1.1, 0.25), abs=0.12)
    assert not rig.logged("lease.overdraws") + rig.logged("gauge.doubted")


def test_noise_neither_shakes_the_ledger_nor_shortens_the_projected_life(make_rig):
    rig = fast_rig(make_rig, BIG | STAYS_UP)
    board = rig.nodes["a"].board
    board.gauge = SimulatedGauge(noise=0.02, random=Random(1))
    hours(rig, 24)
    assert len(rig.logged("battery.corrected")) <= 2
    assert rig.node("a").life_s == pytest.approx(board.life_s, rel=0.1)


def test_a_noisy_gauges_margin_is_not_promised(make_rig):
    rig = fast_rig(make_rig, {"battery_j": 100_000})
    rig.nodes["a"].board.gauge = SimulatedGauge(noise=0.02, random=Random(1))
    for name in "ab":
        rig.nodes[name].board.set_charge(50_000)
    hours(rig, 4)
    needs = {"power_w": 1, "rate_bps": 0, "duration_s": rig.node("a").ledger_j - 1000}
    assert not rig.plan(request("r", AT_A, **needs)).admitted
    assert rig.plan(request("r", AT_B, **needs | {"duration_s": 49_000})).admitted
