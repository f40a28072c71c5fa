"""Choosing hosts by their packages and tags."""

from dataclasses import replace

import pytest

from controller.errors import InputError
from controller.service.status import status
from node_agent.protocol.capabilities import Capability
from node_agent.protocol.messages import Heartbeat, Packages
from tests.support.counting import CountingRunner
from tests.support.sites import AT_A, MIDDLE, chain, fork, program, request

TAGS = {
    "a": {"tags": ["floor=1", "indoor"], "sensors": ["temperature"]},
    "b": {"tags": ["floor=2", "indoor"], "sensors": ["temperature"]},
}


def with_packages(**by_node):
    def make(folder, clock):
        runner = CountingRunner(folder, clock)
        runner.packages = by_node.get(folder.name.removeprefix("cache-"), {})
        return runner

    return make


@pytest.fixture
def rig(make_rig):
    runner = with_packages(a={"PIL": "9.4.0"}, b={"PIL": "9.4.0", "numpy": "1.24.2"})
    return make_rig(fork(nodes=TAGS), runner=runner)


@pytest.mark.parametrize("strategy", ["greedy", "priced", "mixed", "max-min"])
@pytest.mark.parametrize("host", ["a", "b"])
def test_only_a_node_with_the_packages_hosts_it(make_rig, strategy, host):
    rig = make_rig(fork(), runner=with_packages(**{host: {"numpy": ""}}), strategy=strategy)
    for name in "first", "second":
        outcome = rig.submit(program(name, MIDDLE, packages=["numpy", "sqlite3"]))
        assert (outcome.hosts, outcome.moves, outcome.fallback) == ([host], [], "")
    assert not rig.submit(program("large", MIDDLE, packages=["numpy"], cpu_mips=700)).admitted
    rig.nodes[host].power_off()
    rig.run(40)
    assert "cannot import numpy" in rig.view("first").reason


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"packages": ["PIL", "numpy"]}, "no host for point 0 at (20, 14): a cannot import numpy"),
        ({"packages": ["cv2"]}, "no node can import 'cv2', and `vsn node list` shows what they"),
        ({"packages": ["pil"]}, "did you mean 'PIL'?"),
        ({"tags": ["floor=2"]}, "no node with tag 'floor=2' covers point 0"),
        ({"tags": ["floor2"]}, "no node has the tag 'floor2'; the site has 'floor=2', 'floor=1'"),
    ],
)
def test_a_rejection_names_what_is_lacking(rig, keys, reason):
    assert reason in rig.submit(program("r", AT_A, **keys)).reason


def test_an_update_that_needs_a_package_moves_the_point(rig):
    rig.set_drained("b", True)
    rig.submit(program("r", MIDDLE))
    rig.set_drained("b", False)
    assert rig.update(program("r", MIDDLE, packages=["numpy"])).hosts == ["b"]


def test_a_package_that_is_installed_later_lets_the_queue_move(rig):
    rig.submit(program("r", AT_A, packages=["numpy"]), queue_s=3600)
    rig.runners["a"].packages = {"numpy": "1.24.2"}
    rig.reboot("a")
    assert rig.until(lambda: rig.view("r").state == "running") < 40


def test_the_packages_are_remembered_and_shown_on_request(rig):
    rig.nodes["b"].power_off()
    rig.restart_controller()
    assert rig.node("b").packages == {"PIL": "9.4.0", "numpy": "1.24.2"}
    assert [node.packages for node in rig.status().nodes] == [None] * 3
    assert status(rig.controller, "", packages=True).nodes[0].packages == {}


def test_one_radio_node_sends_a_long_list_for_all_that_are_alike(make_rig):
    found = {f"package{n}": "1.0" for n in range(150)}
    rig = make_rig(chain(link="radio"), runner=with_packages(a=found, b=found, c=found))
    assert [rig.node(name).packages for name in "abc"] == [found] * 3
    assert len(rig.sent(Packages)) == 1


@pytest.mark.parametrize("keys", [{"period_s": 60}, {"on_crash": "retry"}, {"packages": ["PIL"]}])
def test_an_old_agent_gets_no_request_that_it_would_not_obey(rig, mocker, keys):
    def without(node, message, deliver=rig.deliver):
        if node == "a" and isinstance(message, Heartbeat):
            bits = message.capabilities & ~Capability.PERIODS.value
            message = replace(message, capabilities=bits, packages=0)
        deliver(node, message)

    mocker.patch.object(rig, "deliver", without)
    rig.run(6)
    assert (
        "a has an agent or a bridge that is too old"
        in rig.submit(request("r", AT_A, **keys)).reason
    )
    assert rig.submit(request("r", MIDDLE, **keys)).hosts == ["b"]
    assert rig.submit(request("plain", AT_A)).admitted


@pytest.mark.parametrize(
    ("keys", "hosts"),
    [
        ({}, ["s", "a", "b"]),
        ({"sensor": "temperature"}, ["a", "b"]),
        ({"tags": ["floor=2"]}, ["b"]),
    ],
)
def test_all_nodes_names_each_node_that_matches(rig, keys, hosts):
    assert rig.submit(request("r", all_nodes=True, **keys)).hosts == hosts
    assert rig.view("r").named == hosts


def test_all_nodes_skips_one_that_is_offline_says_so_and_keeps_its_choice(rig):
    rig.nodes["a"].power_off()
    rig.run(30)
    asked = request("r", all_nodes=True, tags=["indoor"])
    outcome = rig.submit(asked)
    assert (outcome.hosts, outcome.skipped) == (["b"], ["a is offline"])
    assert "all_nodes has skipped a node: a is offline" in rig.said("r")
    assert "a is offline" in rig.submit(request("x", all_nodes=True, tags=["floor=1"])).reason
    rig.nodes["a"].power_on()
    rig.run(3)
    rig.restart_controller()
    assert rig.submit(asked).repeated
    assert rig.update(request("r", all_nodes=True, tags=["indoor"], period_s=5)).hosts == ["b"]


def test_all_nodes_tells_of_a_node_that_differs_only_in_case(make_rig):
    rig = make_rig(fork(nodes=TAGS | {"b": {"sensors": ["Temperature"]}}))
    outcome = rig.submit(request("r", all_nodes=True, sensor="temperature"))
    assert outcome.skipped == ["b has 'Temperature' in place of 'temperature'"]


@pytest.mark.parametrize(
    ("points", "tags", "cause"),
    [
        (["a"], [], "give points or all_nodes, not both"),
        ([], ["floor=1", "floor=2"], "no node has tag 'floor=1' and tag 'floor=2'"),
        ([], ["roof"], "no node has the tag 'roof'"),
    ],
)
def test_all_nodes_that_means_nothing_is_an_error(rig, points, tags, cause):
    with pytest.raises(InputError, match=cause):
        rig.submit(request("r", *points, all_nodes=True, tags=tags))
