"""Drivers on emulated modules: in memory on virtual time, or through ptys on a real loop."""

import asyncio
from dataclasses import dataclass, field

from firmware_stubs.air import Air
from firmware_stubs.modules import make_module
from firmware_stubs.pty import PtyLine
from node_agent.paced_clock import PacedClock, VirtualClock
from node_agent.radio.drivers import make_radio
from node_agent.radio.interface import RadioSettings
from node_agent.radio.serial_port import SerialPort


def run_until(loop, condition):
    async def poll():
        async with asyncio.timeout(60):
            while not condition():  # noqa: ASYNC110
                await asyncio.sleep(0.002)

    loop.run_until_complete(poll())


@dataclass
class End:
    module: object
    line: object  # what can be unplugged
    port: object
    address: int = 0
    radio: object = None
    frames: list = field(default_factory=list)


class Bench:
    def __init__(self, kind, clock=None, **air):
        self.kind = kind
        self.clock = clock or VirtualClock()
        self.air = Air(self.clock, 10, **air)
        self.ends = []

    def module(self, name, x=0):
        return make_module(self.kind, self.clock, self.air, name, (x, 0, 0))

    def attach(self, module):
        port = module.port()
        return End(module, port, port)

    def add(self, address, x=0, module=None, **settings):
        self.ends.append(self.attach(module or self.module(f"n{address}", x)))
        return self.drive(self.ends[-1], address, **settings)

    def drive(self, end, address, **settings):
        """Starts a driver, in place of any that the end has."""
        if end.radio:
            end.radio.close()
        end.address = address
        end.radio = make_radio(self.kind, self.clock, end.port, RadioSettings(address, **settings))
        end.radio.open(lambda *frame: end.frames.append(frame))
        return end

    def pair(self, **settings):
        ends = self.add(1, **settings), self.add(0x7E11, **settings)
        self.settle()
        return ends

    def settle(self):
        self.until(lambda: all(end.radio.is_ready for end in self.ends))

    def until(self, condition):
        deadline = self.clock.time() + 120
        while not condition():
            assert self.clock.time() < deadline
            self.clock.advance(0.005)

    def send(self, end, neighbour, payload):
        outcomes = []
        end.radio.send(neighbour, payload, outcomes.append)
        assert not outcomes
        self.until(lambda: outcomes)
        return outcomes[0]

    def deliver(self, sender, receiver, payload):
        """Sends until the payload has arrived."""
        for _ in range(200):
            self.send(sender, receiver.address, payload)
            if (sender.address, payload) in receiver.frames:
                return
        raise AssertionError(f"{payload} does not arrive")

    def close(self):
        for end in self.ends:
            end.radio.close()
        self.air.close()


class PtyBench(Bench):
    def __init__(self, kind, folder, speed=8):
        self.loop = asyncio.new_event_loop()
        self.lines = []
        self._folder = folder
        super().__init__(kind, PacedClock(self.loop, speed))

    def attach(self, module):
        line = PtyLine(self.loop, module, self._folder / module.name)
        self.lines.append(line)
        return End(module, line, SerialPort(self.loop, str(line.link)))

    def until(self, condition):
        run_until(self.loop, condition)

    def in_thread(self, function, *arguments):
        """Keeps the modules running while a blocking client works."""
        return self.loop.run_until_complete(self.loop.run_in_executor(None, function, *arguments))

    def close(self):
        super().close()
        for line in self.lines:
            line.close()
        self.loop.close()
