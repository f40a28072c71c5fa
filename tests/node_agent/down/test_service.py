"""The agent's process through sleeps, with an emulated kernel and a scripted controller."""

import asyncio
import socket
import threading
from dataclasses import replace

import pytest

from node_agent import check, console
from node_agent.down import timer
from node_agent.protocol.messages import (
    Activate,
    Readiness,
    Sleep,
)
from tests.support.served_node import DEPLOY, PERIOD_S, Node, until

ORDER = Sleep(wake_in_s=1000, check_in_s=PERIOD_S, next_check_in_s=1000)


@pytest.fixture
def node(kernel, mocker):
    return Node(kernel, mocker)


def run(story):
    """Runs a test that is a coroutine."""
    return lambda node, events, mocker: asyncio.run(story(node, events, mocker))


@run
async def test_a_proven_board_sleeps_quietly_and_its_output_ages_meanwhile(node, events, mocker):
    async with node.running():
        start = node.report().boot
        assert "not proven" in node.command(ORDER)
        assert (await node.check())[0].startswith("warn it stays up; freeze is not proven")
        await node.prove()
        await node.leave_unsent_samples()
        events.clear()
        assert not node.command(ORDER)
        await node.next_agent()
        report = node.report()
        assert (report.slept_since, report.readiness, report.wake_s) == (start, Readiness.READY, 1)
        assert node.first_age_s() == pytest.approx(1000, abs=10)
        assert [each["event"] for each in events if each["log_level"] != "debug"] == ["agent.woke"]


@run
async def test_output_ages_through_a_power_cut_that_resets_the_clock(node, events, mocker):
    armed, kernel = threading.Semaphore(0), node.kernel
    mocker.patch.object(timer, "time").sleep.side_effect = lambda _: armed.release() or off.wait()
    node.configure(way="timer", command=("true",))
    off = threading.Event()
    try:
        async with node.running():
            await node.check()
            assert "cannot wait" in (await node.check(prove=True))[0]
            await until(lambda: armed.acquire(blocking=False))
        kernel.boot(off_s=90)
        async with node.running():
            await node.check()
            assert "timer is proven, with 40 s" in (await node.check())[0]
            await node.leave_unsent_samples()
            await node.ready()
            node.command(ORDER)
            await until(lambda: armed.acquire(blocking=False))
        kernel.boot(off_s=960)
        async with node.running():
            assert (bool(node.report().slept_since), node.report().readiness) == (True, 1)
            assert node.first_age_s() == pytest.approx(1000, abs=10)
            kernel.pass_time(600)  # so the same order now shows that it was switched on by hand
            assert "held up" in node.command(ORDER)
    finally:
        off.set()


@run
async def test_a_check_holds_the_board_up_even_after_the_order(node, events, mocker):
    async with node.running():
        await node.prove()
        mocker.patch("node_agent.sleeper._LINGER_S", 3600)
        assert not node.command(ORDER)
        await asyncio.to_thread(console.ask, node.config)
        node.agent.sleeper.on_down(asyncio.get_running_loop().time() + 1000)
        await node.next_agent()
        assert (node.kernel.suspends, node.sent[0].readiness) == ([15], Readiness.HELD)
        assert not [each for each in events if each["log_level"] == "warning"]


@run
async def test_no_trial_starts_while_a_task_runs(node, events, mocker):
    async with node.running():
        node.command(Activate())
        node.command(DEPLOY)
        (said,) = await node.check(prove=True)
        assert said.startswith("FAIL the agent starts no trial: it runs a task")


@run
async def test_an_agent_that_is_stopped_on_its_way_down_starts_afresh(node, events, mocker):
    reached, go_on = threading.Event(), threading.Event()
    async with node.running():
        await node.prove()
        mocker.patch("os.sync", side_effect=lambda: reached.set() or go_on.wait())
        node.command(ORDER)
        await until(reached.is_set)
    go_on.set()
    await until(lambda: "vsn-down" not in [each.name for each in threading.enumerate()])
    async with node.running():
        assert (node.sent[0].slept_since, node.sent[0].readiness) == (0, Readiness.HELD)
    assert (node.kernel.suspends, node.kernel.alarm_at) == ([15], None)


@run
async def test_the_watchdog_allows_for_a_sleep_and_no_longer(node, events, mocker):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("")
        address = "@" + systemd.getsockname()[1:].decode()
        mocker.patch.dict("os.environ", NOTIFY_SOCKET=address, WATCHDOG_USEC="300000000")
        async with node.running():
            await node.prove()
        ready, longer, usual = (systemd.recv(100) for _ in range(3))
    assert (ready, usual) == (b"READY=1", b"WATCHDOG_USEC=300000000")
    assert int(longer.partition(b"=")[2]) > 315e6


@run
async def test_a_check_warns_if_a_node_with_check_ins_has_no_way_down(node, events, mocker):
    node.config = replace(node.config, board=replace(node.config.board, sleep=None))
    async with node.running():
        await asyncio.to_thread(console.ask, node.config)  # as the check of its link does
        finding = await asyncio.to_thread(check._without_table, node.config)
    assert (finding.verdict, finding.fact.endswith("it has a check_in_s")) == ("warn", True)
    assert check._without_table(node.config).verdict == "ok"
