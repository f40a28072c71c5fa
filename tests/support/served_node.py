"""The agent's process, with an emulated kernel and a scripted controller."""

import asyncio
import contextlib
import itertools
from dataclasses import replace

from node_agent import service
from node_agent.broker_address import BrokerAddress
from node_agent.check import sleep as sleep_check
from node_agent.config import BoardConfig, Config, ProgramsConfig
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
)

PERIOD_S = 3600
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
