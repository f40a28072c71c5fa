"""Nodes on IP that go down between check-ins: presence, admission, faults and energy."""

import pytest

from controller.model.check_ins import schedules
from controller.service.leases.lifecycle import State
from node_agent.protocol.messages import Ack, Readiness, Sleep
from tests.support.sites import AT_A, AT_B, MIDDLE, fork, program, request
from tests.support.sleeping import (
    OFF,
    PERIOD_S,
    WINDOW_S,
    down,
    keep_up,
    run_to,
    sleeping_rig,
    until_down,
    warnings,
)

SECOND_CHECK_IN_S = 2 * PERIOD_S


@pytest.fixture
def rig(make_rig):
    return sleeping_rig(make_rig)


def test_an_idle_node_goes_down_and_is_back_for_each_check_in(rig):
    node = rig.node("a")
    assert (node.online, node.awake, node.check_in_s, node.cpu_percent) == (True, False, 200, None)
    assert node.asleep_for_s == pytest.approx(PERIOD_S - rig.clock.time(), abs=0.3)
    assert node.asleep_until.timestamp() == rig.wall_offset_s + PERIOD_S
    assert rig.node("s").asleep_until is rig.node("s").check_in_s is None
    for number in range(1, 4):
        run_to(rig, number * PERIOD_S - 1)
        assert down(rig) == {"a", "b"}
        rig.run(2)
        assert (down(rig), rig.node("a").asleep_until) == (set(), None)
    assert not warnings(rig)


def test_routine_check_ins_log_nothing_and_write_nothing(make_rig):
    rig = sleeping_rig(make_rig, check_in_s=60, battery_j=1e7)
    rig.run(100)
    logged, changes = len(rig.events), rig.database.query("SELECT total_changes()")[0]
    rig.run(5 * 60)
    assert {each["log_level"] for each in rig.events[logged:]} == {"debug"}
    assert rig.database.query("SELECT total_changes()")[0] == changes
    assert [each["node"] for each in rig.logged("node.asleep") if each["log_level"] == "info"] == [
        "a",
        "b",
    ]


def test_a_site_without_check_ins_stays_up(make_rig):
    rig = make_rig(fork())
    rig.run(300)
    assert not down(rig)
    assert not any(order.wake_in_s for _, order in rig.sent(Sleep))
    assert (rig.node("a").asleep_until, rig.node("a").stays_up) == (None, "")


def test_the_ledger_charges_the_check_ins_without_a_gauge(make_rig):
    rig = make_rig(fork(**OFF, link="ip"))
    board, read = rig.nodes["a"].board, rig.nodes["a"].board.read
    board.read = lambda: read()._replace(battery_j=None)
    keep_up(rig, "a", 300)
    run_to(rig, 8 * PERIOD_S + 100)
    assert rig.node("a").sleep.used_w == pytest.approx(0.03 + (11 + 1.07 * WINDOW_S) / PERIOD_S)
    assert 32_400 - board.charge_j > 550
    assert rig.node("a").ledger_j == pytest.approx(board.charge_j, abs=60)


@pytest.mark.parametrize("strategy", ["greedy", "priced", "total"])
def test_a_request_starts_at_the_next_check_in_and_says_so(make_rig, strategy):
    rig = sleeping_rig(make_rig, strategy=strategy)
    asked = program("late", AT_A, duration_s=50)
    planned, outcome = rig.plan(asked), rig.submit(asked, settle_s=0)
    for each in (planned, outcome):
        assert (each.admitted, each.waits_for, each.fallback) == (True, ["a"], "")
        assert each.starts_in_s == pytest.approx(PERIOD_S + WINDOW_S - rig.clock.time(), abs=0.1)
    assert rig.view("late").reason == "starts at the next check-in of a"
    run_to(rig, PERIOD_S + WINDOW_S + 1)
    assert (rig.running(), down(rig)) == ({"a": [("late", 0)]}, {"b"})
    until_down(rig)
    assert (rig.lease("late").state, rig.counts("late")) == (State.COMPLETED, [*range(1, 51)])
    rig.until(lambda: not rig.lease("late").senders, within_s=2)  # its data is complete
    assert not warnings(rig)


@pytest.mark.parametrize("strategy", ["greedy", "priced", "total"])
def test_a_request_prefers_a_host_that_is_up(make_rig, strategy):
    rig = make_rig(fork(**OFF, link="ip", nodes={"b": {"battery_j": 9000}}), strategy=strategy)
    keep_up(rig, "b", 1000)
    until_down(rig, "a")
    outcome = rig.submit(request("now", MIDDLE, duration_s=50))
    assert (outcome.hosts, outcome.starts_at, outcome.waits_for) == (["b"], None, [])
    assert not outcome.fallback


def test_a_node_that_goes_down_during_a_decision_puts_the_start_off(make_rig, mocker):
    rig = make_rig(fork(**OFF, link="ip"))
    rig.meanwhile(mocker, lambda: until_down(rig))
    assert rig.submit(request("raced", AT_A, duration_s=50)).waits_for == ["a"]


def test_a_rejection_names_what_a_check_in_would_not_mend(rig):
    outcome = rig.submit(request("big", AT_A, memory_kb=300_000))
    assert "a lacks 44,000 kB of memory" in outcome.reason
    assert "asleep" not in outcome.reason


def test_a_start_before_the_check_in_is_refused_with_one_that_fits(rig):
    outcome = rig.submit(request("soon", AT_A, start_in_s=30), settle_s=0)
    assert "a is asleep, and can serve in 3m 20s" in outcome.reason
    again = request("soon", AT_A, start_in_s=outcome.suggestions.start_in_s)
    assert rig.submit(again).admitted


@pytest.mark.parametrize("link", ["ip", "mqtt"])
def test_a_node_is_back_in_time_for_a_reservation_with_its_program(make_rig, link):
    rig = sleeping_rig(make_rig, link=link)
    start_s = PERIOD_S + 120
    rig.submit(program("booked", AT_A, duration_s=30, start_in_s=start_s - rig.clock.time()))
    run_to(rig, start_s - WINDOW_S - 1)
    assert down(rig) == {"a", "b"}
    assert rig.runners["a"].cache.read(rig.lease("booked").request.program)
    run_to(rig, start_s + 0.2)
    assert (rig.running(), down(rig)) == ({"a": [("booked", 0)]}, {"b"})
    run_to(rig, SECOND_CHECK_IN_S + 50)
    assert rig.lease("booked").state is State.COMPLETED
    assert not warnings(rig)


def test_a_queued_request_gets_a_place_that_its_host_wakes_for(rig):
    rig.submit(request("first", AT_A, duration_s=50, memory_kb=200_000))
    outcome = rig.submit(request("second", AT_A, duration_s=50, memory_kb=200_000), queue_s=900)
    assert outcome.starts_at.timestamp() == rig.wall_offset_s + PERIOD_S + 70
    rig.cancel("first")
    run_to(rig, PERIOD_S + WINDOW_S + 1)
    assert rig.running() == {"a": [("second", 0)]}


def test_a_node_is_offline_only_after_two_missed_check_ins(rig):
    rig.nodes["a"].power_off()
    run_to(rig, PERIOD_S + 50)
    node = rig.node("a")
    assert (node.online, node.missed_check_ins) == (True, 1)
    assert node.asleep_until.timestamp() == rig.wall_offset_s + SECOND_CHECK_IN_S
    assert "a has missed its check-in" in rig.plan(request("r", AT_A)).reason
    run_to(rig, SECOND_CHECK_IN_S + 50)
    assert (rig.node("a").online, rig.node("a").asleep_until) == (False, None)
    assert [each["event"] for each in warnings(rig)] == ["node.missed", "node.offline"]
    rig.nodes["a"].power_on()
    rig.run(1)
    assert rig.plan(request("r", AT_A)).admitted


def test_a_lease_whose_host_does_not_come_starts_on_another(rig):
    (host,) = rig.submit(request("r", MIDDLE, duration_s=100)).hosts
    rig.nodes[host].power_off()
    run_to(rig, PERIOD_S + 45)
    assert list(rig.running()) == list({"a", "b"} - {host})


def test_a_point_whose_host_fails_waits_for_a_check_in_and_its_tenant_is_told(rig):
    (host,) = rig.submit(program("r", MIDDLE, duration_s=600)).hosts
    (other,) = {"a", "b"} - {host}
    run_to(rig, PERIOD_S + 40)
    rig.nodes[host].power_off()
    run_to(rig, PERIOD_S + 100)
    assert rig.view("r").reason.endswith(f"point 0 waits 2m 7s at most for {other} to check in")
    assert rig.said("r").count(f"at most for {other} to check in") == 1
    run_to(rig, SECOND_CHECK_IN_S + 1)
    assert (rig.running(), rig.lease("r").state) == ({other: [("r", 0)]}, State.RUNNING)


def test_a_drained_host_serves_on_until_its_relief_checks_in_across_a_restart(rig):
    (host,) = rig.submit(program("r", MIDDLE, duration_s=300)).hosts
    (other,) = {"a", "b"} - {host}
    run_to(rig, PERIOD_S + 40)
    assert rig.set_drained(host, True) == []
    rig.restart_controller(after_s=5)
    run_to(rig, SECOND_CHECK_IN_S - 1)
    assert rig.running() == {host: [("r", 0)]}
    assert rig.plan(request("new", MIDDLE)).hosts == [other]
    rig.run(5)
    assert rig.running() == {other: [("r", 0)]}
    rig.until(lambda: rig.lease("r").state.is_final)
    assert rig.counts("r") == [*range(1, len(rig.counts("r")) + 1)]
    assert not warnings(rig)


def test_a_restart_of_the_controller_keeps_who_is_asleep_and_what_waits(rig):
    rig.submit(program("r", AT_A, duration_s=30))
    before = rig.node("a").asleep_until
    rig.restart_controller(after_s=20)
    assert (rig.controller.ready, rig.node("a").online) == (True, True)
    assert rig.node("a").asleep_until == before
    assert rig.submit(request("other", AT_B, duration_s=30)).waits_for == ["b"]
    run_to(rig, SECOND_CHECK_IN_S - 10)
    assert rig.lease("r").state is rig.lease("other").state is State.COMPLETED
    assert (down(rig), warnings(rig)) == ({"a", "b"}, [])


def test_a_check_in_that_the_controller_could_not_hear_is_not_missed(rig):
    rig.set_broker(False)
    run_to(rig, 3 * PERIOD_S + 150)
    assert down(rig) == {"a", "b"}
    rig.set_broker(True)
    run_to(rig, 4 * PERIOD_S + 1)
    assert not down(rig)
    assert {each["event"] for each in warnings(rig)} == {"agent.unheard"}


@pytest.mark.parametrize("lost", [Sleep, Ack])
@pytest.mark.parametrize("for_s", [3, 40])
def test_a_lost_order_or_acknowledgement_is_no_outage(rig, lost, for_s):
    run_to(rig, PERIOD_S + 10)
    until_s = PERIOD_S + WINDOW_S + for_s
    rig.delays = lambda _, sent: [] if type(sent) is lost and rig.clock.time() < until_s else [0.01]
    run_to(rig, SECOND_CHECK_IN_S - 1)
    assert down(rig) == {"a", "b"}
    assert rig.nodes["a"].board.back_at == pytest.approx(SECOND_CHECK_IN_S, abs=0.1)
    assert (rig.node("a").online, warnings(rig)) == (True, [])


def test_the_operator_keeps_a_node_up_from_its_next_check_in_across_a_restart(rig):
    node = keep_up(rig, "a", 250)
    assert node.kept_up_until.timestamp() == rig.wall_offset_s + PERIOD_S + 270
    rig.restart_controller()
    run_to(rig, SECOND_CHECK_IN_S + 60)
    assert (down(rig), rig.node("a").stays_up) == ({"b"}, "the operator keeps it up")
    rig.run(15)
    assert (down(rig), rig.node("a").kept_up_until) == ({"a", "b"}, None)


def test_a_node_that_has_not_proved_its_way_down_stays_up_and_is_charged_for_it(make_rig):
    rig = make_rig(fork(**OFF, link="ip"))
    rig.nodes["a"].board.readiness = Readiness.UNPROVEN
    rig.run(100)
    node = rig.node("a")
    assert (down(rig), node.sleep.used_w) == ({"b"}, 1.1)
    assert "vsn-agent check" in node.stays_up
    assert [(each["event"], each["node"]) for each in warnings(rig)] == [("node.stays_up", "a")]
    rig.nodes["a"].board.readiness = Readiness.READY
    until_down(rig)
    assert rig.node("a").sleep.used_w < 0.2


def test_a_period_that_is_too_short_for_the_boot_is_said(make_rig):
    rig = make_rig(fork(**OFF | {"check_in_s": 100, "boot_s": 60}))
    rig.run(150)
    assert not down(rig)
    assert "check_in_s is too short for two boots of" in rig.node("a").stays_up


def test_an_edit_of_the_site_reaches_a_node_at_its_next_check_in(rig):
    rig.change_site(fork(**OFF | {"link": "ip", "nodes": {"a": {"check_in_s": 0}}}))
    run_to(rig, PERIOD_S + 150)
    assert down(rig) == {"b"}
    rig.set_broker(False)
    rig.run(3 * PERIOD_S)
    assert [each for each in rig.logged("agent.unheard") if each["node"] == "a"] == []


def test_the_radio_has_one_schedule_and_a_sink_has_none():
    nodes = {"a": {"check_in_s": 600}, "b": {"check_in_s": 900}}
    for link, expected in (("radio", [600, 600]), ("ip", [600, 900])):
        found = schedules(fork(check_in_s=60, link=link, nodes=nodes).nodes)
        assert [each.period_s for each in found.values()] == expected
