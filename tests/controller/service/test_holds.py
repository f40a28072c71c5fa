"""What the status says of a node, and that it stops saying so."""

import pytest

from controller.cli.operate import print_node
from controller.cli.watch import node_state
from controller.service.nodes.holds import REFUSAL_BEATS
from node_agent import __version__
from node_agent.protocol.messages import About
from tests.support.sites import AT_A, chain, fork, program, request


@pytest.fixture
def rig(make_rig):
    return make_rig(fork())


def break_hook(rig, mocker, name="a"):
    board = rig.nodes[name].board
    return mocker.patch.object(board, "set_awake", side_effect=OSError("no camera power"))


def test_an_offline_node_shows_when_it_was_last_seen_and_no_live_figure(rig):
    assert (rig.node("a").agent_version, rig.node("a").cpu_percent) == (__version__, 0)
    rig.nodes["a"].power_off()
    rig.run(100)
    node = rig.node("a")
    assert (node.online, node.cpu_percent, node.memory_kb) == (False, None, None)
    assert node.last_seen_age_s == pytest.approx(100, abs=5)

    rig.restart_controller(after_s=999)
    again = rig.node("a")
    assert (again.last_seen, again.agent_version) == (node.last_seen, __version__)


def test_a_node_that_dies_with_the_controller_was_seen_ten_minutes_before_at_most(rig):
    rig.run(3000)
    rig.nodes["a"].power_off()
    rig.restart_controller()
    assert rig.node("a").last_seen_age_s < 610


def test_a_node_that_was_never_heard_says_so(make_rig):
    rig = make_rig(fork())
    rig.change_site(chain(4))
    rig.run(1)
    assert (rig.node("c").last_seen, rig.node("c").agent_version) == (None, None)
    assert "c has never been seen" in rig.submit(request("r", (90, 0))).reason


def test_a_flapping_node_is_held_until_the_time_that_it_names(rig):
    rig.submit(request("r", AT_A))
    for _ in range(3):
        rig.reboot("a", after_s=40)
        rig.run(6)
    (hold,) = rig.node("a").holds
    assert (hold.cause, rig.node("a").notes) == ("flapping", [])
    assert "a is held back, since it keeps going offline" in rig.view("r").reason
    rig.run(hold.remaining_s - 1)
    assert rig.running() == {}
    rig.run(2)
    assert (rig.node("a").holds, rig.view("r").reason) == ([], "")
    assert rig.running() == {"a": [("r", 0)]}


def test_a_node_that_flaps_within_its_grace_keeps_its_points_and_gets_no_more(rig):
    rig.submit(request("r", AT_A))
    for _ in range(2):
        rig.reboot("a", after_s=20)
        rig.run(6)
    (hold,) = rig.node("a").holds
    assert (hold.cause, rig.running()) == ("flapping", {"a": [("r", 0)]})
    assert "keeps going offline" in rig.submit(request("next", AT_A)).reason
    rig.run(hold.remaining_s)
    assert rig.submit(request("next", AT_A)).admitted


def test_a_drained_node_still_says_that_it_is_offline(rig, capsys):
    rig.set_drained("a", True)
    assert node_state(rig.node("a"), has_check_ins=False) == "drained"
    rig.nodes["a"].power_off()
    rig.run(20)
    print_node(rig.node("a"))
    shown = capsys.readouterr().out
    assert (shown.startswith("a: drained, offline"), "vsn-agent check" in shown) == (True, True)


def test_a_lease_whose_host_misses_the_roll_call_is_not_called_running(rig):
    rig.submit(request("r", AT_A))
    rig.nodes["a"].power_off()
    rig.restart_controller()
    rig.run(6)
    assert (rig.view("r").state, rig.view("r").hosts) == ("deploying", ["a"])


def test_tries_that_a_node_refuses_cost_its_battery_nothing(rig, mocker):
    hook, full_j = break_hook(rig, mocker), rig.node("a").ledger_j
    rig.submit(request("r", AT_A))
    rig.run(630)
    assert hook.call_count > 5
    assert rig.node("a").ledger_j == pytest.approx(full_j, abs=0.5)
    mocker.stop(hook)
    rig.run(90)
    assert (rig.view("r").state, rig.logged("point.resumed")) == ("running", [])


def test_resuming_ends_a_hold_at_once(rig):
    for _ in range(3):
        rig.reboot("a", after_s=40)
        rig.run(6)
    rig.set_drained("a", False)
    assert rig.submit(request("r", AT_A)).admitted


def test_a_mended_hook_is_not_quoted_for_a_later_fault(rig, mocker):
    hook = break_hook(rig, mocker)
    rig.submit(request("r", AT_A))
    assert rig.view("r").reason == "point 0 has no host: a refused: no camera power"
    (hold,) = rig.node("a").holds
    assert hold.remaining_s == pytest.approx(5 * REFUSAL_BEATS, abs=1)

    mocker.stop(hook)
    rig.run(600)
    assert (rig.view("r").state, rig.node("a").holds) == ("running", [])
    rig.nodes["a"].power_off()
    rig.run(40)
    assert rig.view("r").reason == "point 0 has no host: a is offline"
    (error,) = rig.node("a").errors
    assert (error.text, error.age_s > 600) == ("refused to activate: no camera power", True)


def test_restarting_a_mended_agent_ends_its_refusal(rig):
    rig.runners["a"].refusal = "cannot isolate programs"
    rig.submit(program("r", AT_A))
    rig.runners["a"].refusal = ""
    rig.reboot("a")
    rig.run(4)
    assert rig.running() == {"a": [("r", 0)]}


def test_a_tenant_sees_no_errors_and_no_hold_of_another_tenants_lease(rig):
    rig.runners["a"].refusal = "secret"
    rig.submit(program("r", AT_A))
    assert [hold.request for hold in rig.node("a").holds] == ["r"]
    assert "secret" not in rig.node("a", caller="ada").model_dump_json()


def test_a_node_behind_a_dead_relay_names_it_until_it_is_back(make_rig):
    rig = make_rig(chain())
    rig.submit(request("r", (90, 0)))
    rig.nodes["a"].power_off()
    rig.run(20)
    assert rig.node("c").notes == ["c has a fault on its route: relay a is offline"]
    rig.run(20)
    assert rig.node("c").notes == ["c reaches no sink: relay a is offline"]
    assert rig.view("r").reason.endswith("c reaches no sink: relay a is offline")
    rig.set_drained("a", True)
    rig.nodes["a"].power_on()
    rig.run(1)
    assert rig.view("r").reason.endswith("relay a is drained")
    rig.set_drained("a", False)
    rig.run(1)
    assert (rig.node("c").notes, rig.view("r").reason) == ([], "")


def test_a_queued_request_gives_the_cause_that_holds_now(rig):
    rig.submit(request("first", AT_A, cpu_mips=700))
    assert "MIPS" in rig.submit(request("r", AT_A), queue_s=600).reason
    rig.set_drained("a", True)
    rig.run(1)
    assert rig.view("r").reason.endswith("a is drained")


def test_a_programs_last_error_has_its_age(rig):
    rig.submit(program("r", AT_A))
    assert rig.view("r").last_error_age_s is None
    rig.runners["a"].runs[0].exit("it broke")
    rig.run(600)
    assert rig.view("r").last_error_age_s == pytest.approx(600, abs=1)


def test_an_agents_errors_arrive_dated_and_are_asked_for_only_when_there_are_new_ones(rig):
    errors = rig.nodes["a"].agent.errors
    for number in range(7):
        errors.add(f"fault {number}")
        rig.run(1)
        errors.add("again")
        rig.run(9)
    asked = len(rig.sent(About))
    rig.run(100)
    assert len(rig.sent(About)) == asked
    rig.reboot("a")
    rig.run(10)
    latest = rig.node("a").errors
    assert [error.text for error in latest] == [*(f"fault {n}" for n in range(3, 7)), "again"]
    assert latest[0].age_s == pytest.approx(150, abs=0.2)
