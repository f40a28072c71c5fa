"""A radio mesh that sleeps together: s - a - c - d, and b as another way to c."""

import pytest

from controller.service import operations, status
from controller.service.leases.lifecycle import State
from node_agent.protocol.messages import Heartbeat, Sleep
from tests.support.buildings import DIAMOND, close_together, place_of, table
from tests.support.sites import request
from tests.support.sleeping import OFF, down, keep_up, run_to, until_down, warnings

PERIOD_S, WINDOW_S = 300, 60
ALL = set("abcd")
TREE = {"a": "s", "b": "s", "c": "a", "d": "c"}


def sleeping(site):
    keys = OFF | {"check_in_s": PERIOD_S, "battery_j": 360_000}
    return site.model_copy(update={"nodes": tuple(n.model_copy(update=keys) for n in site.nodes)})


@pytest.fixture
def rig(make_rig):
    rig = make_rig(sleeping(close_together("sabcd")), air=table(*DIAMOND))
    until_down(rig)
    assert rig.clock.time() < PERIOD_S - 20
    rig.events.clear()
    return rig


def tree(rig):
    return {node.id: node.parent for node in rig.status().nodes if node.parent}


def heard(rig):
    return {name for name in ALL if rig.controller.fleet.members[name].is_up}


def links(rig):
    return status.links(rig.controller).links


def test_links_and_routes_outlast_sleeps_and_a_restart_with_no_survey(rig):
    before = links(rig)
    for number in (1, 2):
        run_to(rig, number * PERIOD_S + 10)
        assert heard(rig) == ALL
        run_to(rig, number * PERIOD_S + WINDOW_S + 10)
        assert down(rig) == ALL
        rig.restart_controller()
    assert (tree(rig), links(rig)) == (TREE, before)
    assert not warnings(rig)
    assert not rig.logged("survey.started")


def test_a_host_and_its_relays_wake_for_a_reservation_and_stay_up(rig):
    before, start_s = links(rig), PERIOD_S + 220
    asked = {"rate_bps": 500, "duration_s": 250, "start_in_s": start_s - rig.clock.time()}
    assert rig.submit(request("r", place_of(rig.site, "c"), **asked)).admitted
    run_to(rig, start_s + 2)
    assert (rig.running(), down(rig)) == ({"c": [("r", 0)]}, {"b", "d"})
    run_to(rig, 2 * PERIOD_S + 100)
    assert down(rig) == {"b", "d"}
    run_to(rig, start_s + 270)
    assert (down(rig), rig.lease("r").state) == (ALL, State.COMPLETED)
    assert rig.sample_numbers("r")[:248] == list(range(248))
    assert (links(rig), warnings(rig)) == (before, [])


def test_a_drained_relay_serves_on_until_another_checks_in(rig):
    rig.submit(request("r", place_of(rig.site, "c"), rate_bps=500))
    run_to(rig, PERIOD_S + 100)
    rig.set_drained("a", True)
    run_to(rig, 2 * PERIOD_S - 5)
    assert tree(rig) == TREE
    run_to(rig, 2 * PERIOD_S + 80)
    assert (tree(rig)["c"], down(rig), warnings(rig)) == ("b", {"a", "d"}, [])


def test_the_nodes_behind_a_relay_that_oversleeps_find_another(rig):
    rig.nodes["a"].board.set_alarm(PERIOD_S + 150 - rig.clock.time())
    run_to(rig, PERIOD_S + 30)
    assert heard(rig) == ALL - {"a"}
    run_to(rig, 2 * PERIOD_S + 10)
    assert (heard(rig), tree(rig)) == (ALL, TREE | {"c": "b"})
    assert [each["event"] for each in warnings(rig)] == ["mesh.detour", "node.missed"]


def test_a_node_that_has_lost_the_schedule_is_found_again(rig):
    rig.nodes["d"].board.set_alarm(PERIOD_S + 125 - rig.clock.time())
    rig.until(lambda: rig.logged("agent.unheard"), within_s=2 * PERIOD_S)
    rig.until(lambda: "d" in heard(rig), within_s=5 * PERIOD_S)
    until_down(rig)
    assert rig.nodes["d"].board.back_at == pytest.approx(rig.nodes["c"].board.back_at, abs=2)


def test_a_board_that_was_up_for_its_new_battery_listens_until_the_mesh_is_up(rig):
    rig.until(lambda: "d" in heard(rig))
    rig.reboot("d", after_s=PERIOD_S * 0.7, in_order=False)
    assert "d" not in heard(rig)
    run_to(rig, 2 * PERIOD_S + 30)
    assert heard(rig) == ALL
    assert not rig.logged("agent.unheard")


def test_a_node_whose_orders_are_all_lost_keeps_nobody_else_up(rig):
    rig.delays = lambda node, sent: [] if node == "d" and isinstance(sent, Sleep) else [0.01]
    rig.until(lambda: "d" in heard(rig))
    run_to(rig, PERIOD_S + WINDOW_S + 40)
    assert down(rig) == ALL - {"d"}
    rig.delays = lambda *_: [0.01]
    run_to(rig, 2 * PERIOD_S + WINDOW_S + 20)
    assert down(rig) == ALL
    assert not rig.logged("node.offline")


def test_the_relays_of_a_node_that_stays_up_do_so_too(rig):
    keep_up(rig, "d", 100)
    run_to(rig, PERIOD_S + WINDOW_S + 30)
    assert (down(rig), rig.node("a").stays_up) == ({"b"}, "it relays for d, which stays up")
    assert rig.node("a").sleep.used_w < 0.5
    until_down(rig)


def test_an_agent_of_an_earlier_release_stays_up_with_its_relays(make_rig, mocker):
    rig = make_rig(sleeping(close_together("sabcd")), air=table(*DIAMOND))
    deliver = rig.deliver

    def as_of_0_2(node, message):
        if node == "c" and isinstance(message, Heartbeat):
            message = Heartbeat(**vars(message) | {"capabilities": None, "readiness": 0})
        deliver(node, message)

    mocker.patch.object(rig, "deliver", as_of_0_2)
    until_down(rig, "b", "d")
    rig.run(20)
    assert (down(rig), rig.node("a").sleep.used_w) == ({"b", "d"}, 1.1)
    assert rig.node("c").stays_up == "its agent or its bridge is too old to sleep"


def test_a_survey_waits_for_the_next_check_in(rig):
    rig.radios.air.set_link("c", "d", 0.5)
    assert operations.order_survey(rig.controller).surveying
    rig.until(lambda: rig.logged("survey.finished"))
    assert rig.logged("survey.finished")[0]["nodes"] == 4
    assert {(each.src, each.dst): each.pdr for each in links(rig)}["c", "d"] < 0.75
    until_down(rig)
