"""Low and empty batteries, projected life, and nodes that get a new id."""

from datetime import timedelta

import pytest

from controller.service import operations
from controller.service.calendar import calendar
from controller.service.leases.records import OPERATOR
from controller.views import NewMaintenance, NewSeason
from controller.web.metrics import Metrics
from tests.support.power import STAYS_UP, distort, fast_rig, hours, nodes_of
from tests.support.sites import AT_A, FORK, HOUR, fork, request, site


@pytest.mark.parametrize("has_gauge", [True, False])
def test_a_battery_is_told_low_and_then_empty_once_each(make_rig, has_gauge):
    rig = fast_rig(make_rig, {"nodes": {"a": STAYS_UP}})
    if not has_gauge:
        distort(rig.nodes["a"].board, lambda _: None)
        rig.controller.batteries.expect_change("a")
    hours(rig, 6.5)
    assert not rig.logged("battery.low")
    hours(rig, 0.5)
    (low,) = rig.logged("battery.low")
    assert (low["node"], low["log_level"], rig.logged("battery.empty")) == ("a", "warning", [])
    rig.restart_controller()
    hours(rig, 2)
    assert (nodes_of(rig, "battery.low"), nodes_of(rig, "battery.empty")) == (["a"], ["a"])
    assert rig.node("a").notes == ["a has a battery that is empty"]


def test_a_new_battery_is_warned_of_again(make_rig):
    rig = make_rig(fork())
    for level_j in (6000, 7000, 6000, 32_400, 6000):
        rig.nodes["a"].board.set_charge(level_j)
        rig.run(70)
    assert nodes_of(rig, "battery.low") == ["a", "a"]


def test_a_battery_that_will_not_reach_its_service_is_told_everywhere(make_rig):
    described = fork(nodes={"a": {"idle_w": 1, "sleep_w": 1}})
    rig = make_rig(described.model_copy(update={"service_interval_h": 720}))
    rig.run(20)
    (event,) = rig.logged("battery.misses_service")
    assert (event["node"], event["life_s"]) == ("a", pytest.approx(9 * HOUR, abs=10))
    booked = calendar(rig.controller, HOUR, OPERATOR)
    assert [node.misses_service for node in booked.nodes] == [False, True, False]
    assert booked.nodes[1].empty_at - booked.start == timedelta(hours=9, seconds=-21)
    metrics = Metrics(rig.controller).scrape().response().body.decode()
    assert 'vsn_node_misses_service{node="a"} 1.0' in metrics
    assert 'vsn_node_life_seconds{node="a"} 3237' in metrics
    assert 'vsn_node_sleep_watts{node="a"} 1.0' in metrics
    operations.start_season(rig.controller, NewSeason(service_in_s=8 * HOUR))
    assert not rig.node("a").misses_service


@pytest.mark.parametrize("duration_s", [70, 3000])
def test_the_projected_life_is_right_after_a_new_battery(make_rig, duration_s):
    rig = make_rig(fork(wake_j=0, code_transfer_j=0))
    rig.submit(request("r", AT_A, power_w=10, rate_bps=0, duration_s=duration_s), settle_s=60)
    operations.replace_battery(rig.controller, "a")
    rig.run(5)
    assert rig.node("a").life_s == pytest.approx(54 * 60, rel=0.03)


def test_the_mean_drain_carries_over_to_a_new_battery(make_rig):
    rig = make_rig(fork(wake_j=0, code_transfer_j=0))
    rig.submit(request("r", AT_A, power_w=1, rate_bps=0, duration_s=2000), settle_s=4000)
    operations.replace_battery(rig.controller, "a")
    rig.run(5)
    assert rig.node("a").life_s == pytest.approx(32_400 / 0.5, rel=0.03)


def test_on_a_new_site_a_wake_does_not_pass_for_a_steady_drain(make_rig):
    rig = make_rig(fork(wake_j=66, idle_w=1.1, sleep_w=0.03))
    rig.submit(request("r", AT_A, power_w=0.2, rate_bps=0, duration_s=60), settle_s=20)
    assert rig.node("a").life_s == pytest.approx(32_400 / 1.3, rel=0.01)
    rig.run(60)
    assert rig.node("a").life_s == pytest.approx(32_400 / 0.03, rel=0.01)


def test_history_and_life_outlast_a_restart(make_rig):
    rig = make_rig(fork(battery_j=1000))
    rig.submit(request("r", AT_A, power_w=0.2, rate_bps=0, duration_s=4450), settle_s=4500)
    before = rig.node("a")
    rig.restart_controller()
    after = rig.node("a")
    assert after.life_s == pytest.approx(before.life_s, rel=0.2)
    assert (after.history[0][1], after.history[-1][1]) == (1000, 90)


def renamed(at=FORK["a"]):
    return site({"s": FORK["s"], "shed": at, "b": FORK["b"]}, sensing_range_m=10)


def apply(rig, edited, how):
    if how == "reload":
        rig.change_site(edited)
    else:
        rig.site = edited
        rig.restart_controller()


@pytest.mark.parametrize("how", ["reload", "restart"])
def test_a_renamed_node_keeps_its_charge_draw_maintenance_and_drain(make_rig, how):
    rig = fast_rig(make_rig, {}, {"idle_w": 0.5, "sleep_w": 0.5})
    hours(rig, 2)
    operations.book_maintenance(rig.controller, NewMaintenance(nodes=["a"], duration_s=HOUR))
    rig.set_drained("a", True)
    before_j = rig.node("a").ledger_j
    apply(rig, renamed(), how)
    shed = rig.node("shed")
    assert (shed.ledger_j, shed.sleep.used_w) == (pytest.approx(before_j, abs=100), 0.5)
    assert [hold.cause for hold in shed.holds] == ["drained", "maintenance"]
    rig.site = renamed()
    rig.restart_controller()
    assert [(e["node"], e["was"]) for e in rig.logged("node.renamed")] == [("shed", "a")]


@pytest.mark.parametrize("how", ["reload", "restart"])
def test_a_new_node_that_may_be_a_moved_one_is_said_to_count_as_full(make_rig, how):
    rig = make_rig(fork())
    apply(rig, renamed(at=(21, 9)), how)
    (event,) = rig.logged("batteries.assumed_full")
    assert (event["nodes"], event["left"], event["log_level"]) == (["shed"], ["a"], "warning")


def test_a_node_that_is_only_added_is_no_cause_for_a_warning(make_rig):
    rig = make_rig(fork())
    rig.change_site(site(FORK | {"c": FORK["a"]}))
    assert not rig.logged("batteries.assumed_full") + rig.logged("node.renamed")


def test_a_node_that_dies_at_a_low_reading_is_still_blamed_on_it_after_a_restart(make_rig):
    rig = make_rig(fork())
    rig.run(30)
    rig.nodes["a"].board.set_charge(650)
    rig.until(lambda: rig.node("a").battery_j < 700)
    rig.nodes["a"].power_off()
    rig.until(lambda: rig.logged("battery.empty"))
    rig.restart_controller()
    rig.run(60)
    node = rig.node("a")
    assert node.notes == ["a has probably run out of battery: its last reading was 2%"]
    assert (node.last_reading.joules, node.ledger_j > 30_000) == (pytest.approx(650, abs=5), True)
    rig.controller.batteries.replace(["a"])
    assert (rig.node("a").notes, rig.node("a").last_reading) == ([], None)
