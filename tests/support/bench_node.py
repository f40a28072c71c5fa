"""One real agent that runs real programs, driven by hand."""

import asyncio
import hashlib
import textwrap
from dataclasses import replace

from firmware_stubs.board import DataSheet, Field
from node_agent.agent import Agent
from node_agent.programs.runner import ProgramRunner
from node_agent.protocol.messages import Ack, Activate, BatchAck, Code, Deploy, Samples

SPEC = Deploy(
    task=0, request="r", point=0, x=1.5, y=2, remaining_s=600,
    rate_bps=100_000, memory_kb=20_000, cpu_mips=72, power_w=0.2, cpu_share=0.2,
)  # fmt: skip


class BenchNode:
    def __init__(self, folder, sandbox, board=None, **options):
        self.loop = asyncio.new_event_loop()
        self.runner = ProgramRunner(
            self.loop, folder / "cache", folder / "work", sandbox=sandbox, **options
        )
        sheet = DataSheet("n", (0, 0, 0), None, sensors=("temperature", "camera"))
        self.board = board or Field(self.loop).add(sheet)
        self.agent = Agent("n", self.loop, self.board, self._hear, 1, runner=self.runner)
        self.parts, self.lines, self.usages = [], [], []
        self.samples, self.troubles, self._seq, self._ack = [], [], 0, None
        self.command(Activate())

    def close(self):
        self.agent.close()
        self.runner.close()
        self.loop.close()

    def command(self, command):
        self._seq += 1
        self.agent.receive(replace(command, boot=self.agent.boot, epoch=1, seq=self._seq))
        return self._ack

    def start(self, task, source, **changes):
        code = source if isinstance(source, bytes) else textwrap.dedent(source).encode()
        digest = hashlib.sha256(code).hexdigest()
        self.command(Code(program=digest, size=len(code), offset=0, data=code))
        return self.command(replace(SPEC, task=task, program=digest, **changes))

    def until(self, condition):
        async def wait():
            async with asyncio.timeout(60):
                while not (value := condition()):  # noqa: ASYNC110
                    await asyncio.sleep(0.01)
            return value

        return self.loop.run_until_complete(wait())

    def values(self, task):
        return [sample.value for sample in self.samples if sample.task == task]

    def files(self, task):
        """The name and content of each that has come whole."""
        parts = [part for part in self.parts if part.task == task]
        return [
            (last.label.name, b"".join(part.data for part in parts if part.file == last.file))
            for last in parts
            if last.label
        ]

    def errors(self, task):
        return [each.error for each in self.troubles if each.task == task and each.error]

    def notes(self, task, words):
        """The agent's own lines in a task's log that have these words."""
        lines = [line for line in self.lines if line.task == task and line.is_note]
        return [line.text for line in lines if words in line.text]

    def dropped(self, task):
        return sum(each.dropped for each in self.troubles if each.task == task)

    def _hear(self, message):
        if isinstance(message, Ack):
            self._ack = message
        elif isinstance(message, Samples):
            self.samples += message.samples
            self.troubles += message.troubles
            self.parts += message.parts
            self.lines += message.lines
            self.usages += message.usages
            self.loop.call_soon(self.agent.receive, BatchAck(message.boot, message.batch))
