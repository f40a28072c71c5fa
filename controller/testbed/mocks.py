"""A broker, a controller and simulated nodes on a thread of their own, for a test to steer."""

import asyncio
import concurrent.futures
import contextvars
import threading
from collections import Counter
from collections.abc import Callable, Coroutine, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

from controller.errors import NotFoundError
from controller.inputs.files import read_site
from controller.service.runtime import Settings
from controller.testbed import sensing
from controller.testbed.explaining import advice
from controller.testbed.jumps import Jumps
from controller.testbed.nodes import (
    Emulation,
    default_site,
    eventually,
    set_link_quality,
    simulated_site,
    until_online,
)
from controller.web.server import Listening, serving
from firmware_stubs.lossy_link import LossyLink
from firmware_stubs.node import SimulatedNode
from firmware_stubs.sensors import Source

_Result = TypeVar("_Result")
_HEARTBEAT_S = 1.0  # short, so that a test sees a failure within seconds


class Mocks:
    def __init__(self, site: Path | None, state: Path, link: str | None, radio: str) -> None:
        described = read_site(Path(site)) if site else default_site()
        self._settings = Settings(described.with_link(link), state, broker_port=0)
        self._emulation = Emulation(_HEARTBEAT_S, radio)
        self._started: concurrent.futures.Future[None] = concurrent.futures.Future()
        self._stopping = asyncio.Event()
        self._thread = threading.Thread(target=self._run, name="vsn-testbed", daemon=True)
        self._readings: dict[str, Counter[str]] = {}  # of chosen sensors, by name and node
        self._fault: sensing.SensorSourceError | None = None
        self._has_told_fault = False

    def __enter__(self) -> Self:
        self._thread.start()
        self._started.result()
        return self

    def __exit__(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._stopping.set)
        self._thread.join()

    def set_power(self, name: str, on: bool) -> None:
        node = self.node(name)
        if on and node.agent is None and isinstance(node.link, LossyLink) and not node.link.quality:
            node.link.quality = 1  # a boot makes a new connection, as tests of release 0.1 expect
        self._call(node.power_on if on else node.power_off)

    def set_charge(self, name: str, joules: float) -> None:
        board = self.node(name).board
        if board.sheet.battery_j is None:
            raise ValueError(f"{name} has no battery")

        def change() -> None:
            board.set_charge(joules)
            self._service.controller.batteries.expect_change(name)

        self._call(change)

    def set_link(self, name: str, neighbour: str | None, quality: float | None) -> None:
        for each in name, neighbour or name:
            self.node(each)
        if neighbour == name:
            raise ValueError(f"{name} has no link to itself")
        self._call(lambda: set_link_quality(self._simulated, name, neighbour, quality))

    def set_sensor(
        self, names: str | Sequence[str] | None, sensor: str, choice: sensing.SensorSetting
    ) -> None:
        """Set a sensor on all these nodes, or on none. None means every node that has it."""
        if names is None:
            every = [node.board for node in self._simulated.nodes.values()]
            if not (boards := [board for board in every if board.has_sensor(sensor)]):
                known = advice(sensor, {each for board in every for each in board.sensors})
                raise NotFoundError(f"no node lists the sensor {sensor!r}; {known}")
        else:
            names = [names] if isinstance(names, str) else names
            boards = [self.node(name).board for name in names]
        for board in (board for board in boards if not board.has_sensor(sensor)):
            name, known = board.sheet.id, advice(sensor, board.sensors)
            raise NotFoundError(f"the site lists no sensor {sensor!r} for {name}; {known}")
        readers = [choice(board.sheet.id, board.sheet.position[:2]) for board in boards]

        def change() -> None:
            since_s = self._service.pace.time()
            for board, reader in zip(boards, readers, strict=True):
                board.sensors[sensor] = self._source(board.sheet.id, sensor, reader, since_s)

        self._call(change)
        self._await(self._end_sensor_holds([board.sheet.id for board in boards], sensor))

    def unread_sensors(self) -> list[str]:
        """Describe the sensors that the test has set, but that no lease has read."""
        return [
            f"Sensor {sensor!r} was set on {', '.join(list(counts)[:10])}, but never read there."
            for sensor, counts in self._readings.items()
            if not counts.total()
        ]

    def raise_fault(self) -> None:
        """Raise, once, any error that the test's own sensor source has raised."""
        if self._fault and not self._has_told_fault:
            self._has_told_fault = True
            raise AssertionError(str(self._fault)) from self._fault.__cause__

    def advance(self, seconds: float, patience_s: float) -> str:
        """Jump ahead in time. Returns what it gave up waiting for, if anything."""
        if not 0 <= seconds < 1e12:
            raise ValueError(f"cannot advance time by {seconds} s")
        return self._await(Jumps(self._service, self._simulated).advance(seconds, patience_s))

    def skip_check_in_wait(self, leases: Sequence[str], patience_s: float) -> str:
        """Jump to the first check-in that one of these leases waits for. Returns as `advance`."""
        if not any(node.goes_down for node in self._settings.site.nodes):
            return ""
        jumps = Jumps(self._service, self._simulated)
        return self._await(jumps.skip_check_in_wait(leases, patience_s))

    async def _end_sensor_holds(self, names: list[str], sensor: str) -> None:
        """A sensor that a test has replaced starts afresh, so the test need not wait for a try."""
        members = self._service.controller.fleet.members
        agents = {name: agent for name in names if (agent := self.node(name).agent)}
        for agent in agents.values():
            agent.sensor_faults.clear(sensor)

        def is_known() -> bool:
            return not any(members[n].is_up and members[n].cannot_read(sensor) for n in agents)

        await eventually(is_known, 2 * _HEARTBEAT_S)

    def _source(self, node: str, sensor: str, reader: sensing.Reader, since_s: float) -> Source:
        counts = self._readings.setdefault(sensor, Counter())
        counts[node] += 0

        def read(time_s: float) -> sensing.Value | None:
            counts[node] += 1
            try:
                return reader(time_s - since_s)
            except sensing.SensorSourceError as error:
                self._fault = self._fault or error
                raise OSError(str(error)) from None

        return read

    def node(self, name: str) -> SimulatedNode:
        nodes = self._simulated.nodes
        if not isinstance(name, str) or name not in nodes:
            raise NotFoundError(f"no node has the id {name!r}; {advice(name, nodes)}")
        return nodes[name]

    def _call(self, action: Callable[[], None]) -> None:
        async def on_the_loop() -> None:
            action()

        self._await(on_the_loop())

    def _await(self, work: Coroutine[Any, Any, _Result]) -> _Result:
        """Run a coroutine in the service's context, so that its events reach the journal."""
        return self._context.copy().run(asyncio.run_coroutine_threadsafe, work, self._loop).result()

    def _run(self) -> None:
        try:
            asyncio.run(self._serve())
        except Exception as error:
            if self._started.done():
                raise
            self._started.set_exception(error)

    async def _serve(self) -> None:
        self._loop = asyncio.get_running_loop()
        async with serving(self._settings, Listening(port=0)) as (service, url):
            self._service, self.url, self.token = service, url, service.token
            site = self._settings.site
            with simulated_site(site, service.broker, service.pace, self._emulation) as simulated:
                self._simulated, self._context = simulated, contextvars.copy_context()
                await until_online(service, simulated.nodes)
                self._started.set_result(None)
                await self._stopping.wait()
