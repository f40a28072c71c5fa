"""A broker, a controller and simulated nodes on a thread of their own, for a test to steer."""

import asyncio
import concurrent.futures
import logging
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Self

import structlog

from controller.errors import NotFoundError
from controller.inputs.files import read_site
from controller.model.ledger import Ledger
from controller.service.runtime import Settings
from controller.testbed.nodes import Emulation, default_site, simulated_site
from controller.testbed.waiting import until_online, until_settled
from controller.web.server import Listening, serving
from firmware_stubs.node import SimulatedNode

_HEARTBEAT_S = 1.0  # short, so that a test sees a failure within seconds


def _stops_s(ledger: Ledger) -> list[float]:
    """The times ahead at which the controller has to act. Nodes end their points by themselves."""
    times_s = [stay.from_s for stays in ledger.stays for stay in stays]
    times_s += [lease.start_s for lease in ledger.leases.values()]
    times_s += [edge_s for each in ledger.closures for edge_s in (each.from_s, each.to_s)]
    return [at_s for at_s in times_s if at_s > ledger.now_s]


class Mocks:
    def __init__(self, site: Path | None, state: Path, link: str | None, radio: str) -> None:
        described = read_site(Path(site)) if site else default_site()
        self._settings = Settings(described.with_link(link), state, broker_port=0)
        self._emulation = Emulation(_HEARTBEAT_S, radio)
        self._started: concurrent.futures.Future[None] = concurrent.futures.Future()
        self._stopping = asyncio.Event()
        self._thread = threading.Thread(target=self._run, name="vsn-testbed", daemon=True)
        self._owns_logging = not structlog.is_configured()

    def __enter__(self) -> Self:
        if self._owns_logging:  # keeps heartbeats out of a failing test's output
            structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.INFO))
        self._thread.start()
        self._started.result()
        return self

    def __exit__(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._stopping.set)
        self._thread.join()
        if self._owns_logging:
            structlog.reset_defaults()

    def set_power(self, name: str, on: bool) -> None:
        node = self._node(name)
        self._call(node.power_on if on else node.power_off)

    def set_charge(self, name: str, joules: float) -> None:
        board = self._node(name).board
        if board.sheet.battery_j is None:
            raise ValueError(f"{name} has no battery")
        self._call(lambda: board.set_charge(joules))

    def set_link(self, name: str, neighbour: str | None, works: bool) -> None:
        node, radios = self._node(name), self._simulated.radios

        def change() -> None:
            if radios and name in radios.layout.parents:
                for other in [neighbour] if neighbour else radios.modules.keys() - {name}:
                    (radios.air.mend if works else radios.air.cut)(name, other)
            elif node.agent:
                node.link.close()
                if works:
                    node.link.open(node.agent)

        self._call(change)

    def advance(self, seconds: float) -> None:
        if not 0 <= seconds < 1e12:
            raise ValueError(f"cannot advance time by {seconds} s")
        asyncio.run_coroutine_threadsafe(self._advance(seconds), self._loop).result()

    async def _advance(self, seconds: float) -> None:
        service, controller = self._service, self._service.controller
        to_s = controller.clock.now_s() + seconds
        while (due_s := min(_stops_s(controller.bookings.ledger), default=to_s)) < to_s:
            await until_settled(service)
            service.pace.advance(max(due_s - controller.clock.now_s(), 0) + 1e-3)
            controller.keep_time()
            await until_settled(service)
        service.pace.advance(max(to_s - controller.clock.now_s(), 0))

    def _node(self, name: str) -> SimulatedNode:
        if name not in self._simulated.nodes:
            raise NotFoundError(f"no node has the id {name!r}")
        return self._simulated.nodes[name]

    def _call(self, action: Callable[[], None]) -> None:
        async def on_the_loop() -> None:
            action()

        asyncio.run_coroutine_threadsafe(on_the_loop(), self._loop).result()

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
                self._simulated = simulated
                await until_online(service, simulated.nodes)
                self._started.set_result(None)
                await self._stopping.wait()
