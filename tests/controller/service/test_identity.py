"""Operators' slips: a copied card, a swapped board, a restored backup."""

import shutil
from dataclasses import replace
from random import Random

import pytest

from controller.testbed.rig import LATENCY_S
from node_agent.output.entries import SAMPLE, Entry
from node_agent.protocol.messages import Gone, Heartbeat, JoinStatus, Trouble
from tests.support.sites import AT_A, AT_B, FORK, MIDDLE, fork, program, site


@pytest.fixture
def rig(make_rig):
    return make_rig(fork())


def with_serials(rig):
    for name, node in rig.nodes.items():
        node.board.serial = f"serial of {name}"
    rig.run(6)


def running(node):
    return [task.spec.request for task in node.agent.tasks.values() if task.is_running]


def ping(rig, node):
    node.agent.ping()
    rig.run(0.1)
    return node.agent.answer[1]


@pytest.mark.parametrize("serial", ["", "another"])
def test_a_copied_card_gets_no_work_and_the_original_runs_on_untouched(rig, serial):
    if serial:
        with_serials(rig)
    rig.submit(program("r", AT_A), settle_s=10)
    copy = rig.copy_card("a", serial)
    copy.power_on()
    rig.run(60)
    assert rig.submit(program("next", AT_A), settle_s=5).admitted
    assert (running(rig.nodes["a"]), copy.runs) == (["r", "next"], [])
    assert rig.counts("r") == list(range(1, len(rig.counts("r")) + 1))
    assert (rig.page("r").totals.cuts, rig.lease("r").interrupted) == (0, False)
    assert (len(rig.logged("node.duplicate")), rig.logged("node.rebooted")) == (1, [])
    assert "a second agent uses its id" in rig.node("a").notes[0]
    assert "copy of the other's SD card" in ping(rig, copy).refusal
    assert ping(rig, rig.nodes["a"]).refusal == ""

    copy.power_off()
    rig.run(20)
    assert rig.node("a").notes == []


def test_the_original_keeps_its_place_though_a_new_controller_hears_the_copy_first(rig):
    rig.submit(program("r", AT_A), settle_s=10)
    copy = rig.copy_card("a")
    copy.power_on()
    rig.run(10)
    boot = copy.agent.boot
    rig.delays = lambda _, said: [0.3 if getattr(said, "boot", boot) != boot else LATENCY_S]
    rig.restart_controller()
    rig.run(30)
    assert (running(rig.nodes["a"]), copy.runs) == (["r"], [])


@pytest.mark.parametrize("is_old", [False, True], ids=["today's", "release 0.1"])
def test_a_replaced_board_that_comes_back_is_stopped_and_its_samples_stay_out(rig, is_old):
    rig.submit(program("r", AT_A), settle_s=10)
    old, spare = rig.nodes["a"], rig.copy_card("a")
    deliver, send, agent = rig.deliver, old.link.send, old.agent
    rig.deliver = lambda *_: None if _[0] == "a" else deliver(*_)
    rig.run(19)  # carried off, and still running
    old.link.agent, old.link._node, rig.deliver = None, "nowhere", deliver
    spare.power_on()
    rig.run(20)
    assert running(old) == running(spare) == ["r"]

    def as_released(message):
        is_stripped = is_old and isinstance(message, Heartbeat)
        return replace(message, board=0, capabilities=None) if is_stripped else message

    carry = rig.carry
    rig.carry = lambda node, message: carry(node, as_released(message))
    old.link.agent, old.link._node = agent, "a"
    send(agent._report())
    rig.run(20)
    assert (running(old), running(spare), agent._awake) == ([], ["r"], False)
    series = rig.database.query("SELECT count(DISTINCT series) FROM all_samples WHERE number > 12")
    assert series == [(1,)]
    assert [event["request"] for event in rig.logged("task.stray")] == ["r"]
    assert "no longer a" in rig.said("r")


@pytest.mark.parametrize("is_accepted", [False, True])
def test_a_known_copy_does_not_take_over_unless_the_operator_accepts_it(rig, is_accepted):
    rig.submit(program("r", AT_A), settle_s=10)
    original, copy = rig.nodes["a"], rig.copy_card("a")
    copy.power_on()
    rig.run(30)
    original.power_off()
    rig.run(60)
    assert (copy.runs, [hold.cause for hold in rig.node("a").holds]) == ([], ["board"])
    if is_accepted:
        rig.set_drained("a", False)
    else:
        original.power_on()
    rig.run(20)
    assert (running(copy if is_accepted else original), rig.node("a").holds) == (["r"], [])
    assert bool(copy.runs) == is_accepted


def test_a_restart_after_a_will_waits_for_no_probe(rig):
    rig.submit(program("r", AT_A), settle_s=10)
    rig.carry("a", Gone(rig.nodes["a"].agent.boot))
    rig.reboot("a", in_order=False)
    rig.run(0.2)
    assert rig.running() == {"a": [("r", 0)]}


@pytest.mark.parametrize("serial", ["spare", ""])
def test_a_card_in_another_board_is_held_until_the_operator_accepts_it(rig, serial):
    with_serials(rig)
    rig.submit(program("r", AT_A), settle_s=10)
    rig.nodes["a"].power_off(in_order=True)
    spare = rig.copy_card("a", serial)
    spare.power_on()
    rig.restart_controller(after_s=30)
    rig.run(60)
    (hold,) = rig.node("a").holds
    assert (hold.cause, hold.text) == ("board", "a is held: its SD card is in another board")
    assert (spare.runs, len(rig.logged("node.other_board"))) == ([], 1)
    assert "another board answers for it" in rig.view("r").reason
    assert "vsn node resume a" in ping(rig, spare).refusal

    rig.set_drained("a", False)
    rig.run(10)
    assert (running(spare), rig.node("a").holds) == (["r"], [])
    assert rig.counts("r") == list(range(1, len(rig.counts("r")) + 1))


def test_swapped_cards_are_named_and_sense_nothing_until_they_are_swapped_back(rig):
    with_serials(rig)
    rig.submit(program("r", AT_A, AT_B), settle_s=10)

    def swap():
        a, b = rig.nodes["a"], rig.nodes["b"]
        a.board.serial, b.board.serial = b.board.serial, a.board.serial
        for name in "ab":
            rig.reboot(name)
        rig.run(60)

    swap()
    assert [rig.node(name).holds[0].text for name in "ab"] == [
        "a is held: its SD card is in the board of b",
        "b is held: its SD card is in the board of a",
    ]
    assert rig.running() == {}
    swap()
    assert rig.running() == {"a": [("r", 0)], "b": [("r", 1)]}


def test_a_node_that_left_the_site_while_the_controller_was_down_is_stopped(rig):
    rig.submit(program("r", MIDDLE), settle_s=10)
    rig.site = site({"s": FORK["s"], "b": FORK["b"]}, sensing_range_m=10)
    rig.restart_controller()
    rig.run(15)
    assert (rig.running(), rig.nodes["a"].agent._awake) == ({"b": [("r", 0)]}, False)
    assert [event["node"] for event in rig.logged("task.stray")] == ["a"]
    assert "no node of this id" in ping(rig, rig.nodes["a"]).refusal


def restore(rig, backup):
    rig.stop_controller()
    shutil.rmtree(rig.state)
    shutil.copytree(backup, rig.state)
    rig.start_controller()
    rig.run(15)


def back_up(rig):
    rig.stop_controller()
    backup = shutil.copytree(rig.state, rig.state.with_name("backup"))
    rig.start_controller()
    rig.run(1)
    return backup


def test_after_a_restore_what_came_later_is_stopped_or_undone_and_named(rig):
    rig.submit(program("kept", AT_A, code=b"first"), settle_s=5)
    backup = back_up(rig)
    rig.submit(program("later", AT_B))
    rig.update(program("kept", AT_A, code=b"second"), settle_s=5)
    restore(rig, backup)
    assert (rig.running(), rig.runners["a"].runs[-1].code) == ({"a": [("kept", 0)]}, b"first")
    assert [event["node"] for event in rig.logged("task.stray")] == ["b"]
    rig.submit(program("later", AT_A), settle_s=5)
    assert {sample.node for sample in rig.page("later").samples} == {"a"}


@pytest.mark.parametrize("has_rebooted", [False, True])
def test_output_that_a_restore_loses_is_counted_and_said_once(rig, has_rebooted):
    rig.submit(program("r", AT_A), settle_s=5)
    backup = back_up(rig)
    if has_rebooted:
        rig.reboot("a")
    rig.run(20)
    rig.restart_controller()
    rig.run(5)
    assert rig.page("r").totals.cuts == 0
    restore(rig, backup)
    rig.restart_controller()
    rig.run(5)
    assert (rig.page("r").totals.cuts, rig.said("r").count("gone back to a backup")) == (1, 1)
    assert [(e["request"], e["node"]) for e in rig.logged("output.missing")] == [("r", "a")]


def test_after_a_restore_a_later_host_hands_its_point_back(rig):
    rig.submit(program("r", MIDDLE), settle_s=5)
    backup = back_up(rig)
    rig.set_drained("a", True)
    rig.run(20)
    restore(rig, backup)
    assert rig.running() == {"a": [("r", 0)]}
    assert {sample.node for sample in rig.page("r").samples} == {"a"}
    assert rig.counts("r")[-1] >= 40


def test_output_of_a_point_that_a_node_was_never_given_is_dropped_and_said(rig):
    rig.submit(program("r", AT_A, AT_B), settle_s=5)
    rig.restart_controller()
    first, second = rig.lease("r").tasks
    outbox = rig.nodes["b"].agent.outbox
    for _ in range(3):
        for task in first, second + 1000:
            outbox.add(Entry(task, SAMPLE, 7, 500, "false", rig.clock.time()))
            outbox.note(Trouble(task, lost=5, error="false", done=1))
        rig.run(3)
    page = rig.page("r")
    assert {(sample.point, sample.node) for sample in page.samples} == {(0, "a"), (1, "b")}
    assert (page.totals.lost, page.totals.last_error, rig.view("r").done) == (0, "", [])
    assert [event.get("request") for event in rig.logged("output.stray")] == ["r", None]
    assert rig.said("r").count("b sent output for this point") == 1
    assert first not in outbox.tasks()


@pytest.mark.parametrize("seed", range(12))
def test_whatever_two_boards_of_one_name_go_through_only_one_is_left_running(rig, seed):
    random = Random(seed)
    rig.submit(program("r", AT_A), settle_s=5)
    boards = [rig.nodes["a"], rig.copy_card("a")]
    rig.delays = lambda *_: random.choice([[], [0.01], [0.01], [0.01, 0.01], [0.4], [0.01, 3]])
    for _ in range(12):
        board = random.choice(boards)
        if random.random() < 0.25:
            rig.restart_controller()
        elif board.agent:
            board.power_off(in_order=random.random() < 0.5)
        else:
            board.power_on()
        rig.run(random.choice([0, 0.3, 3, 25]))
    rig.delays = lambda *_: [LATENCY_S]
    for board in boards:
        board.power_on()
    rig.run(400)
    assert sorted(map(running, boards)) == [[], ["r"]]
    rig.cancel("r")
    rig.run(2)
    assert list(map(running, boards)) == [[], []]


def test_a_ping_is_answered_with_what_keeps_the_node_from_serving(rig):
    rig.set_drained("a", True)
    node = rig.nodes["a"]
    assert ping(rig, node) == JoinStatus(
        node.agent.boot, rig.node("a").agent_version, "", ("a is drained",)
    )
