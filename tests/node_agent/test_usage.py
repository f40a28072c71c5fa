"""The CPU time and memory that the agent measures of real programs."""

import pytest

from node_agent.protocol.messages import Migrate, Remove

BURN = """
import os, time
def burn(seconds):
    while time.process_time() < seconds:
        sum(range(10_000))
"""


def cpu_s(node):
    return sum(each.cpu_ms for each in node.usages) / 1000


def peak_kb(node):
    return max(each.peak_kb for each in node.usages)


def run_to_its_end(node, source, **changes):
    node.start(1, BURN + source, **{"cpu_share": 1, "memory_kb": 100_000} | changes)
    node.until(lambda: any(each.done for each in node.troubles))
    node.command(Remove(task=1))
    node.until(lambda: node.agent.outbox.is_empty)


def test_the_cpu_time_of_children_counts_whether_or_not_they_have_ended(node):
    source = """
if not os.fork():
    burn(0.3)
    os._exit(0)
os.wait()
if not os.fork():
    burn(0.3)
    print("burnt")
time.sleep(600)
"""
    node.start(1, BURN + source, cpu_share=1)
    node.until(lambda: node.values(1))
    node.command(Migrate(task=1, stop=True))
    node.until(lambda: node.agent.outbox.is_empty)
    assert 0.56 < cpu_s(node) < 0.9


def test_the_cpu_time_of_runs_that_crashed_counts(node):
    source = """
burn(0.3)
with open("runs", "a") as runs:
    runs.write("x")
raise SystemExit(os.path.getsize("runs") < 3)
"""
    run_to_its_end(node, source)
    assert len(node.errors(1)) == 2
    assert 0.84 < cpu_s(node) < 1.2


def test_a_program_that_exits_before_the_first_poll_is_measured(node, mocker):
    mocker.patch("node_agent.programs.process._POLL_S", 2)
    run_to_its_end(node, "len(b'x' * 40_000_000)\nburn(0.1)")
    assert 0.08 <= cpu_s(node) < 0.5
    assert 40_000 < peak_kb(node) < 50_000


def test_the_memory_of_all_processes_adds_up(node):
    node.start(
        1,
        "import os, time\nos.fork()\nhoard = b'x' * 20_000_000\ntime.sleep(600)",
        memory_kb=100_000,
    )
    node.until(lambda: node.usages and peak_kb(node) > 40_000)
    assert peak_kb(node) < 60_000


@pytest.mark.parametrize(
    "source",
    [
        "hoard = b'x' * 60_000_000",
        "for n in range(20): open(str(n), 'wb').write(b'x' * 3_000_000)",
    ],
    ids=["memory", "files"],
)
def test_a_program_runs_under_the_limit_that_was_measured_and_not_under_half(node, source):
    source += "\ntime.sleep(0.6)"
    run_to_its_end(node, source)
    limit_kb = peak_kb(node)
    node.start(2, BURN + source, memory_kb=1.05 * limit_kb)
    node.start(3, BURN + source + "\ntime.sleep(600)", memory_kb=limit_kb / 2)
    node.until(lambda: node.errors(3) and any(e.done for e in node.troubles if e.task == 2))
    assert not node.errors(2)
