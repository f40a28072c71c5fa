"""The CPU time that a program gets to start up, without cgroups and with them."""

import contextlib
import signal

import pytest

from node_agent.programs.allowance import STARTUP_CPU_S, Allowance
from node_agent.programs.cgroups import Cgroup, CgroupTree
from node_agent.programs.governor import Governor
from node_agent.programs.sandbox import Sandbox
from tests.support.bench_node import BenchNode

SHARE = 5 / 720


@pytest.fixture
def node(tmp_path, events):
    with contextlib.closing(BenchNode(tmp_path, Sandbox(), allow_unconfined=True)) as bench:
        yield bench


def test_a_slow_start_is_not_paused_until_it_has_used_the_allowance(mocker):
    kill, usage = mocker.patch("os.killpg"), mocker.patch.object(Governor, "_look")
    governor = Governor(1234, SHARE, STARTUP_CPU_S, now=0)
    for second in range(1, 51):  # a tenth of a busy CPU
        usage.return_value = STARTUP_CPU_S * second / 50
        governor.poll(second)
    kill.assert_not_called()
    usage.return_value = STARTUP_CPU_S + 0.1
    governor.poll(51)
    kill.assert_called_once_with(1234, signal.SIGSTOP)


def test_crashes_draw_one_allowance_and_only_an_unused_share_fills_it():
    allowance, used_s = Allowance(SHARE, now=0), 0
    for minute in range(1000):
        spent_s = max(allowance.left_s(60 * minute), 0) + 60 * SHARE
        allowance.settle(spent_s, 60 * (minute + 1))
        used_s += spent_s
    assert used_s == pytest.approx(STARTUP_CPU_S + 60_000 * SHARE)
    assert allowance.left_s(60_000 + 144) == pytest.approx(1)
    assert allowance.left_s(1e9) == STARTUP_CPU_S


def test_a_restart_gets_only_what_the_crashed_run_left(node, mocker):
    mocker.patch("node_agent.programs.allowance.STARTUP_CPU_S", 1)
    governors = mocker.patch("node_agent.programs.process.Governor", side_effect=Governor)
    node.start(1, "import time\nwhile time.process_time() < 0.6: pass\nexit(1)", cpu_share=1e-6)
    node.until(lambda: governors.call_count == 2)
    first_s, second_s = (call.args[2] for call in governors.call_args_list)
    assert first_s == 1
    assert second_s < 0.45


def test_a_cgroup_is_limited_once_its_own_count_passes_the_allowance(node, tmp_path, mocker):
    (tmp_path / "tree").mkdir()
    node.runner.sandbox.cgroups = CgroupTree(tmp_path / "tree")
    looks = mocker.spy(Cgroup, "used_cpu_s")
    node.start(1, "import time; time.sleep(600)", cpu_share=SHARE)
    (cgroup,) = (tmp_path / "tree").iterdir()
    (cgroup / "cpu.stat").write_text("usage_usec 4900000\nuser_usec 4000000\n")
    node.until(lambda: looks.call_count > 10)
    assert (cgroup / "cpu.max").read_text() == "max"
    (cgroup / "cpu.stat").write_text("usage_usec 5000000\nuser_usec 4000000\n")
    assert node.until(lambda: (cgroup / "cpu.max").read_text() == "6944 1000000")


def test_a_cgroup_that_was_left_behind_starts_afresh(tmp_path):
    (tmp_path / "cpu.max").write_text("1000 100000")
    (tmp_path / "cpu.stat").write_text("usage_usec 9000000\n")
    cgroup = Cgroup(tmp_path, 1000, 16)
    assert (cgroup.used_cpu_s(), (tmp_path / "cpu.max").read_text()) == (0, "max")
