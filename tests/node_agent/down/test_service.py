"""The agent's process through sleeps, with an emulated kernel and a scripted controller."""

import asyncio
import contextlib
import itertools
import socket
import threading
from dataclasses import replace

import pytest

from node_agent import check, console, service
from node_agent.broker_address import BrokerAddress
from node_agent.check import sleep as sleep_check
from node_agent.config import BoardConfig, Config, ProgramsConfig
from node_agent.down import timer
from node_agent.down.config import SleepConfig
from node_agent.protocol.messages import (
    Activate,
    Deploy,
    Heartbeat,
    JoinStatus,
    Ping,
    Probe,
    Readiness,
    Remove,
    Samples,
    SandboxFeature,
    Sleep,
)

PERIOD_S = 3600
ORDER = Sleep(wake_in_s=1000, check_in_s=PERIOD_S, next_check_in_s=1000)
DEPLOY = Deploy(
    task=7, request="r", point=0, x=0, y=0, remaining_s=60,
    rate_bps=120_000, memory_kb=842, cpu_mips=72, power_w=0.2,
)  # fmt: skip


async def until(condition):
    async with asyncio.timeout(30):
        while not (value := condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.005)
    return value


class Node:
    """Also the link of each agent."""

    def __init__(self, kernel, mocker):
        self.kernel, self.agent, self.sent, self._seq = kernel, None, [], itertools.count(1)
        self.configure(way="freeze")
        mocker.patch.object(service, "_link", return_value=(self, lambda: "", 32_000))
        runner = mocker.patch.object(service, "ProgramRunner").return_value
        runner.sandbox_features, runner.packages, runner.sandbox.problem = SandboxFeature(0), {}, ""

    def configure(self, **keys):
        programs = ProgramsConfig(self.kernel.root / "state", self.kernel.root / "work")
        board = BoardConfig(programs=programs, sleep=SleepConfig(hold_s=0.2, **keys))
        self.config = Config(
            "site", "a", BrokerAddress.parse("mqtt://127.0.0.1", None, None), board
        )

    def open(self, agent):
        self.agent, self.sent = agent, []
        agent.connected()

    def send(self, message):
        self.sent.append(message)
        if isinstance(message, Ping):
            next_s = PERIOD_S - self.kernel.true_s % PERIOD_S
            self.agent.receive(JoinStatus(message.boot, "", "", (), PERIOD_S, next_s))

    def close(self):
        self.agent = None

    @contextlib.asynccontextmanager
    async def running(self):
        task = asyncio.create_task(service.serve(self.config, self.kernel.root))
        try:
            await until(lambda: self.agent or task.done())
            yield
        finally:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task

    def command(self, command):
        self.agent.receive(replace(command, boot=self.agent.boot, epoch=1, seq=next(self._seq)))
        return self.sent[-1].error

    def report(self):
        self.agent.receive(Probe())
        return self.of(Heartbeat)[-1]

    def of(self, kind):
        return [message for message in self.sent if isinstance(message, kind)]

    async def check(self, *, prove=False):
        config = self.config
        found = sleep_check.findings(config, config.board.sleep, self.kernel.root, prove=prove)
        return [f"{each.verdict} {each.fact}" for each in await asyncio.to_thread(list, found)]

    async def ready(self):
        await until(lambda: self.report().readiness == Readiness.READY)

    async def prove(self):
        said = await self.check(prove=True)
        assert said[1] == "ok freeze is proven, with 1 s from the alarm to a running agent"
        await self.ready()

    async def next_agent(self):
        last = self.agent
        await until(lambda: self.agent not in (None, last))

    async def leave_unsent_samples(self):
        self.command(Activate())
        self.command(DEPLOY)
        await until(lambda: any(batch.samples for batch in self.of(Samples)))
        self.command(Remove(task=7))

    def first_age_s(self):
        return self.of(Samples)[0].samples[0].age_s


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
