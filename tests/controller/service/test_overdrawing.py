"""Leases that draw another power than they declare."""

import pytest

from controller.views import Quota
from firmware_stubs.gauge import SimulatedGauge
from tests.support.power import BIG, STAYS_UP, SUSPENDS, charge, fast_rig, hours
from tests.support.sites import AT_A, HOUR, MIDDLE, request

pytestmark = pytest.mark.usefixtures("slow_ticks")


def start(rig, name, true_w, point=AT_A, tenant="operator", **keys):
    rig.field.true_power_w[name] = true_w
    asked = request(name, point, **{"duration_s": 4 * HOUR, "rate_bps": 0} | keys)
    assert rig.submit(asked, 0, tenant).admitted
    return asked


def booked_w(rig, name):
    return rig.controller.bookings.ledger.leases[name].request.power_w


def test_it_is_booked_and_charged_for_what_it_draws_and_its_tenant_is_told(make_rig):
    rig = fast_rig(make_rig, BIG | SUSPENDS)
    rig.controller.tenants.issue("ann", Quota())
    start(rig, "hungry", 2, tenant="ann", power_w=0.5)
    hours(rig, 2)
    assert booked_w(rig, "hungry") == pytest.approx(2, rel=0.02)
    (event,) = rig.logged("lease.overdraws")
    assert (event["request"], event["declared_w"]) == ("hungry", 0.5)
    assert "each point draws 2 W, not the 0.5 W of power_w" in rig.said("hungry")
    assert rig.view("hungry").reason == "each point draws 2 W, but power_w is 0.5"
    assert rig.node("a").idle.used_w == 1.1
    hours(rig, 2.1)
    assert rig.controller.tenants.view("ann").used_j == pytest.approx(2 * 4 * HOUR, rel=0.02)


@pytest.mark.parametrize("said", [BIG, BIG | SUSPENDS], ids=["unknown boards", "known boards"])
def test_the_lease_that_shares_its_host_is_not_blamed(make_rig, said):
    rig = fast_rig(make_rig, said, SUSPENDS)
    start(rig, "honest", 0.2)
    hours(rig, 1)
    start(rig, "hungry", 0.6, power_w=0.3)
    hours(rig, 1)
    start(rig, "later", 2, power_w=2)
    hours(rig, 1)
    assert [booked_w(rig, name) for name in ("honest", "hungry", "later")] == [0.2, 0.6, 2]
    assert rig.lease("later").measured_w == pytest.approx(2, rel=0.02)


def test_power_that_no_lease_can_be_shown_to_draw_counts_as_the_boards(make_rig):
    rig = fast_rig(make_rig, BIG | SUSPENDS)
    start(rig, "honest", 0.2)
    start(rig, "hungry", 2.2)
    hours(rig, 1)
    assert not rig.logged("lease.overdraws")
    assert rig.node("a").idle.used_w == pytest.approx(3.1, rel=0.02)


def test_a_lease_that_declared_too_much_does_not_get_the_next_one_blamed(make_rig):
    rig = fast_rig(make_rig, BIG, SUSPENDS)
    start(rig, "modest", 0.05, power_w=1, duration_s=HOUR)
    hours(rig, 1.5)
    start(rig, "honest", 0.2)
    hours(rig, 2)
    assert not rig.logged("lease.overdraws")


def test_nightfall_on_a_solar_node_is_not_blamed_on_a_lease(make_rig):
    rig = fast_rig(make_rig, BIG | STAYS_UP)
    rig.nodes["a"].board.set_charge(200_000)
    start(rig, "all day", 0.2, duration_s=12 * HOUR)
    charge(rig, "a", 3, for_hours=1)
    charge(rig, "a", 1, for_hours=2)
    start(rig, "evening", 0.2)
    hours(rig, 2)
    assert not rig.logged("lease.overdraws")


def test_it_yields_to_an_honest_lease_even_if_that_is_hungrier(make_rig):
    rig = fast_rig(make_rig, {"battery_j": 50_000})
    start(rig, "honest", 2, power_w=2, duration_s=5 * HOUR)
    hours(rig, 1)
    start(rig, "hungry", 1.5, power_w=0.5, duration_s=5 * HOUR)
    hours(rig, 2)
    assert (rig.view("honest").at_risk, rig.view("hungry").state) == ("", "running")
    assert "no host after a" in rig.view("hungry").at_risk
    hours(rig, 3.1)
    assert (rig.lease("honest").state, rig.lease("honest").interrupted) == ("completed", False)
    assert rig.lease("hungry").reason == "point 0 had no host at its end"
    assert rig.lease("hungry").history.ended_stays[-1].cause == "no_room"


def test_it_is_the_one_that_moves(make_rig):
    rig = fast_rig(make_rig, {"battery_j": 50_000})
    rig.set_drained("b", True)
    start(rig, "honest", 2, MIDDLE, power_w=2, duration_s=5 * HOUR)
    hours(rig, 1)
    start(rig, "hungry", 1.5, MIDDLE, power_w=0.5)
    rig.set_drained("b", False)
    hours(rig, 1)
    assert rig.running() == {"a": [("honest", 0)], "b": [("hungry", 0)]}


def test_the_booking_outlasts_a_restart_an_extension_and_a_quiet_update(make_rig):
    rig = fast_rig(make_rig, BIG | SUSPENDS)
    asked = start(rig, "r", 2)
    hours(rig, 1)
    rig.restart_controller()
    assert rig.extend("r", HOUR).admitted
    assert rig.update(asked.model_copy(update={"on_crash": "drop_point"})).admitted
    assert booked_w(rig, "r") == 2
    assert rig.update(asked.model_copy(update={"power_w": 2.1})).admitted
    hours(rig, 1)
    assert (booked_w(rig, "r"), rig.view("r").reason) == (2.1, "")
    assert len(rig.logged("lease.overdraws")) == 1


def test_the_later_runs_of_a_repeat_are_booked_for_it_too(make_rig):
    rig = fast_rig(make_rig, BIG | SUSPENDS)
    start(rig, "r", 2, duration_s=HOUR, every_s=2 * HOUR, times=4)
    hours(rig, 4.9)
    assert [booked_w(rig, name) for name in ("r", "r#3")] == [2, 2]
    assert (len(rig.logged("lease.overdraws")), rig.node("a").idle.used_w) == (1, 1.1)


def test_a_corrected_program_is_not_blamed_for_the_one_before(make_rig):
    rig = fast_rig(make_rig, BIG | SUSPENDS)
    asked = start(rig, "r", 2)
    hours(rig, 1)
    rig.field.true_power_w["r"] = 0.2
    assert rig.update(asked.model_copy(update={"settings": {"fixed": True}})).admitted
    for _ in range(20):
        hours(rig, 0.1)
        assert booked_w(rig, "r") == 0.2
    assert rig.node("a").idle.used_w == pytest.approx(1.1, rel=0.02)


def test_its_excess_ends_with_it_and_the_next_such_lease_is_caught_too(make_rig):
    rig = fast_rig(make_rig, BIG | STAYS_UP)
    for name in ("first", "second"):
        hours(rig, 1)
        assert rig.node("a").idle.used_w == 1.1
        start(rig, name, 1.5, power_w=0.1, duration_s=2 * HOUR)
        hours(rig, 2)
        assert rig.lease(name).measured_w == pytest.approx(1.5, rel=0.02)


def test_a_lease_that_draws_less_is_measured_but_stays_booked_as_declared(make_rig):
    rig = fast_rig(make_rig, BIG | STAYS_UP)
    hours(rig, 1)
    start(rig, "modest", 0.4, power_w=1)
    hours(rig, 1)
    assert (rig.lease("modest").measured_w, booked_w(rig, "modest")) == (0.4, 1)


@pytest.mark.parametrize(("sag", "relax_s"), [(0.02, 300), (0.02, 1200), (0.08, 2500)])
def test_a_slow_sag_is_not_blamed_on_the_lease_or_the_board(make_rig, sag, relax_s):
    rig = fast_rig(make_rig, BIG | STAYS_UP)
    hours(rig, 1)
    gauge = rig.nodes["a"].board.gauge = SimulatedGauge(sag_per_w=sag / 0.3)
    rig.nodes["a"].board.set_charge(330_000)  # tells the gauge its load
    hours(rig, 1)
    gauge.relax_s = relax_s
    start(rig, "honest", 0.3, power_w=0.3, duration_s=8 * HOUR)
    hours(rig, 9)
    assert not rig.logged("lease.overdraws")
    assert rig.node("a").idle.used_w == pytest.approx(1.1, rel=0.15)
