"""Named nodes, the nearest host, hosts of one's own, and several hosts in turn."""

from itertools import pairwise

import pytest

from controller.model.lease import Closure
from controller.model.request import Request
from tests.support.sites import AT_A, FORK, MIDDLE, fork, program, request, site

pytestmark = pytest.mark.usefixtures("slow_ticks")

STRATEGIES = ["priced", "greedy", "mixed"]
NEAR_B = (20, -1)
TRIO = FORK | {"c": (24, 0)}


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_named_point_runs_there_and_never_moves(make_rig, strategy):
    rig = make_rig(fork(cpu_mips=100, sensing_range_m=20), strategy=strategy)
    assert rig.submit(program("r", "a")).hosts == ["a"]
    assert (rig.view("r").points, rig.view("r").named) == ([FORK["a"]], ["a"])
    assert (rig.runners["a"].runs[0].spec.x, rig.runners["a"].runs[0].spec.y) == FORK["a"]
    assert rig.submit(request("other", "a")).reason.startswith("no room for point 0 on a: a lacks")
    rig.nodes["a"].power_off()
    rig.until(lambda: rig.lease("r").state == "degraded")
    rig.nodes["a"].power_on()
    rig.until(lambda: rig.running() == {"a": [("r", 0)]})
    assert not rig.runners["b"].runs


def test_a_wrong_name_or_a_missing_sensor_is_named(make_rig):
    rig = make_rig(site({"sink": (0, 0), "n004": (20, 0)}, nodes={"sink": {"sensors": ["lux"]}}))
    outcome = rig.submit(request("r", "n04"), queue_s=60)
    assert (outcome.state, outcome.reason) == (
        None,
        "no node has the id 'n04'; did you mean 'n004'?",
    )
    reason = rig.submit(request("r", "n004", sensor="lux")).reason
    assert reason == "n004, which point 0 names, has no sensor 'lux'"


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_nearest_host_that_fits_is_taken_and_kept(make_rig, strategy):
    rig = make_rig(fork(cpu_mips=100, nodes={"b": {"battery_j": 2000}}), strategy=strategy)
    assert rig.plan(request("r", NEAR_B)).hosts == ["a"]
    assert rig.submit(request("r", NEAR_B, nearest=True)).hosts == ["b"]
    assert rig.submit(request("later", NEAR_B, start_in_s=7200)).hosts == ["a"]
    assert rig.update(request("later", NEAR_B, nearest=True)).hosts == ["b"]
    assert not rig.submit(request("pushes", "b")).admitted
    assert rig.submit(request("second", NEAR_B, nearest=True)).hosts == ["a"]
    assert not rig.logged("strategy.fallback")


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_an_exclusive_lease_shares_no_host_at_its_time(make_rig, strategy):
    rig = make_rig(fork(), strategy=strategy)
    assert rig.submit(request("own", AT_A, exclusive=True, start_in_s=100)).admitted
    assert "one of the two is exclusive" in rig.submit(request("r", AT_A)).reason
    assert rig.submit(request("r", MIDDLE)).hosts == ["b"]
    assert rig.submit(request("before", AT_A, duration_s=60)).admitted
    assert not rig.submit(request("too", "b", exclusive=True)).admitted
    assert not rig.logged("strategy.fallback")


def test_an_exclusive_lease_starts_only_once_a_point_that_makes_way_has_stopped(make_rig):
    rig, together = make_rig(fork()), []
    assert rig.submit(program("first", MIDDLE)).hosts == ["a"]
    rig.after_message = lambda: together.append(len(rig.running().get("a", [])))
    assert rig.submit(request("own", AT_A, exclusive=True)).admitted
    assert (rig.running(), max(together)) == ({"a": [("own", 0)], "b": [("first", 0)]}, 1)


@pytest.fixture
def relay_race(make_rig):
    """A lease of 35 minutes, on batteries that last it 14 each."""
    rig = make_rig(site(TRIO, sensing_range_m=10, battery_j=190), strategy="priced")
    rig.outcome = rig.submit(program("long", MIDDLE, duration_s=2100))
    return rig


def test_a_point_outlasts_its_batteries_with_its_checkpoint(relay_race):
    rig = relay_race
    turns = [rig.outcome.hosts[0], *(each.target for each in rig.outcome.handovers)]
    assert sorted(turns) == ["a", "b", "c"]
    assert rig.view("long").handovers[0].at == rig.outcome.handovers[0].at
    rig.run(700)
    rig.restart_controller()
    rig.run(1405)
    assert (rig.lease("long").state, rig.lease("long").reason) == ("completed", "")
    query = "SELECT node, at, value FROM all_samples ORDER BY at"
    nodes, times_s, counts = zip(*rig.database.query(query), strict=True)
    assert list(dict.fromkeys(nodes)) == turns
    assert {int(b) - int(a) for a, b in pairwise(counts)} <= {0, 1}
    assert max(b - a for a, b in pairwise(times_s)) < 1.5
    assert [each["cause"] for each in rig.logged("point.moved")] == ["plan", "plan"]
    assert not rig.logged("lease.at_risk")
    for name in "abc":
        assert 0 < rig.nodes[name].board.charge_j == pytest.approx(rig.node(name).ledger_j, abs=0.5)


def test_the_loss_of_a_later_host_is_said_while_the_point_runs_on(relay_race):
    rig, last = relay_race, relay_race.outcome.handovers[-1]
    rig.nodes[last.target].power_off()
    rig.until(lambda: rig.view("long").at_risk, within_s=30)
    assert rig.view("long").at_risk.startswith(f"point 0 has no host after {last.source}: ")
    assert rig.lease("long").state == "running"
    rig.nodes[last.target].power_on()
    rig.until(lambda: rig.logged("lease.secured"), within_s=30)
    assert len(rig.view("long").handovers) == 2


def test_a_host_that_has_room_again_keeps_a_point_whose_next_host_is_lost(make_rig):
    rig = make_rig(fork(nodes={"b": {"battery_j": 20_000}}))
    rig.submit(program("r", MIDDLE))
    rig.controller.bookings.ledger.closures = (Closure(frozenset("a"), 1000, 1100),)
    rig.until(lambda: rig.view("r").handovers)
    rig.controller.bookings.ledger.closures = ()
    rig.set_drained("b", True)
    rig.run(1)
    assert (rig.view("r").hosts, rig.view("r").handovers, rig.view("r").at_risk) == (["a"], [], "")


def test_a_reservation_whose_node_has_left_the_site_says_so(make_rig):
    rig = make_rig(fork())
    rig.submit(request("r", "b", start_in_s=600))
    rig.site = site({name: FORK[name] for name in "sa"})
    rig.restart_controller()
    assert rig.view("r").at_risk == "point 0 has no host: b has left the site"


def test_a_hand_over_is_brought_forward_when_the_battery_reads_low(make_rig):
    rig = make_rig(fork(), strategy="priced")
    outcome = rig.submit(Request(id="long", points=[MIDDLE], duration="60h"))
    (host,), (planned,) = outcome.hosts, outcome.handovers
    rig.nodes[host].board.set_charge(20_000)
    rig.until(lambda: rig.view("long").handovers[0].in_s < planned.in_s - 1000)
    assert rig.view("long").handovers[0].in_s == pytest.approx(20_000 / 0.2, rel=0.01)
    assert (rig.view("long").hosts, rig.view("long").at_risk) == ([host], "")
