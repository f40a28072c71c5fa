"""The playbook's keep-up, against the controller's views on virtual time."""

from types import SimpleNamespace

import pytest

from controller.service import status
from deploy.installer import keeping_up
from deploy.installer import machine as machine_module
from deploy.installer.api import NotFoundError
from tests.support.machine import FolderMachine
from tests.support.sleeping import PERIOD_S, down, keep_up, sleeping_rig, until_down


class RigApi:
    def __init__(self, rig):
        self.rig = rig

    def nodes(self):
        views = status.nodes(self.rig.controller)
        return {view.id: view.model_dump(mode="json") for view in views}

    def call(self, *path, method, body):
        keep_up(self.rig, path[2], body["duration_s"])


@pytest.fixture
def rig(make_rig, monkeypatch):
    rig = sleeping_rig(make_rig)
    clock = SimpleNamespace(
        monotonic=rig.clock.time, sleep=rig.run, time=rig.controller.clock.wall_s
    )
    monkeypatch.setattr(machine_module, "time", clock)
    monkeypatch.setattr(keeping_up, "time", clock)
    return rig


def test_it_waits_for_the_nodes_and_ends_only_its_own_keep_ups(rig, tmp_path):
    machine, api = FolderMachine(tmp_path), RigApi(rig)
    keep_up(rig, "b", 86_400)
    operators = api.nodes()["b"]["kept_up_until"]
    for _ in "an interrupted run", "the next":
        keeping_up.keep_up(machine, api, {"s", "a", "b"})
        assert not down(rig) & {"a", "b"}
    keeping_up.let_sleep(machine, api, {"s", "a", "b"})
    until_down(rig, "a")
    assert api.nodes()["b"]["kept_up_until"] == operators


def test_a_node_that_misses_its_check_in_does_not_stop_the_run(rig, tmp_path):
    rig.nodes["a"].power_off()
    began = rig.clock.time()
    keeping_up.keep_up(FolderMachine(tmp_path), RigApi(rig), {"a"})
    assert rig.clock.time() - began < 2 * PERIOD_S


@pytest.mark.parametrize("node", [{}, {"check_in_s": 60}])
def test_a_controller_without_keep_up_is_no_obstacle(tmp_path, mocker, node):
    api = mocker.Mock(nodes=lambda: {"a": node}, call=mocker.Mock(side_effect=NotFoundError))
    keeping_up.keep_up(FolderMachine(tmp_path), api, {"a"})
    keeping_up.let_sleep(FolderMachine(tmp_path), api, {"a"})
