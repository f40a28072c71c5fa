"""A workload, played to a controller and its simulated nodes as time passes."""

import asyncio
import itertools
import shlex
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import structlog

from controller.admission.tally import Tally
from controller.errors import DuplicateError
from controller.model.network import Network
from controller.model.request import Arrival
from controller.model.site import Site
from controller.service.leases.changes import Milestone
from controller.service.leases.lifecycle import State
from controller.service.leases.records import LeaseRecord
from controller.service.runtime import Service, Settings
from controller.service.storage.state_folder import TOKEN_NAME, site_name
from controller.simulation.scenario import arrivals
from controller.testbed.nodes import (
    SETTLE_TIMEOUT_S,
    Emulation,
    default_site,
    eventually,
    hush_agents,
    simulated_site,
    until_online,
    until_settled,
)
from controller.web.server import Listening, serving
from firmware_stubs.node import SimulatedNode

_FORMER_NAME = "s1-spread-0"  # of the default site, up to release 0.2

log = structlog.get_logger(__name__)


def demo_site(state: Path | None) -> Site:
    """The default site. A state folder belongs to one name, so an old demo's keeps the old one."""
    site = default_site()
    if state and site_name(state) == _FORMER_NAME:
        return site.model_copy(update={"name": _FORMER_NAME})
    return site


class _Pacer:
    """Runs at real speed while commands are in flight: at 10,000 times, 20 ms lasts 3 minutes."""

    def __init__(self, service: Service) -> None:
        self._service, self._speed = service, service.pace.speed
        self._holds = 0
        self._tasks: set[asyncio.Task[None]] = set()

    def hold(self) -> None:
        self._holds += 1
        self._service.pace.set_speed(min(self._speed, 1))

    async def release_when_settled(self) -> None:
        await until_settled(self._service)
        self._holds -= 1
        if not self._holds:
            self._service.pace.set_speed(self._speed)

    def follow(self, milestone: Milestone) -> None:
        if milestone.kind in ("admitted", "started", "handed_over"):
            self.hold()
            self._tasks.add(task := asyncio.create_task(self.release_when_settled()))
            task.add_done_callback(self._tasks.discard)


class Demo:
    def __init__(
        self, settings: Settings, port: int, emulation: Emulation, workload: list[Arrival] | None
    ) -> None:
        self._settings = settings
        self._port = port
        self._emulation = emulation
        self._workload = workload
        self._tally = Tally()
        self._completed = 0
        self.summary: dict[str, float] | None = None  # set on the way out, interrupted or not

    async def run(self) -> None:
        hush_agents()
        site = self._settings.site
        async with serving(self._settings, Listening(port=self._port)) as (service, url):
            self._refuse_used_ids(service)
            service.controller.observers.of_decisions.append(self._tally.add)
            service.controller.observers.of_endings.append(self._count)
            pacer = _Pacer(service)
            service.controller.observers.of_milestones.extend([self._count_move, pacer.follow])
            with simulated_site(site, service.broker, service.pace, self._emulation) as simulated:
                nodes = simulated.nodes
                _resume_batteries(service, nodes)
                try:
                    await until_online(service, nodes)
                    _announce(url, service.token, self._settings.state / TOKEN_NAME)
                    await _offer(service, pacer, self._workload or self._generated(service))
                    await _until_quiet(service, nodes)
                finally:
                    self.summary = self._summarise(service, nodes)

    def _refuse_used_ids(self, service: Service) -> None:
        for arrival in self._workload or ():
            if service.controller.bookings.find(arrival.id):
                raise DuplicateError(
                    f"{self._settings.state}: duplicate id {arrival.id!r}: "
                    "this state has run the workload before; choose another folder"
                )

    def _generated(self, service: Service) -> Iterable[Arrival]:
        network = Network(self._settings.site)
        per_hour = network.size / 36  # the paper's load
        points = min(2, int(network.reachable.sum()))
        stream = arrivals(network, np.random.default_rng(), per_hour, points)
        names = (f"demo-{number}" for number in itertools.count(1))
        unused = (name for name in names if not service.controller.bookings.find(name))
        first = next(stream)
        rate_bps = min(first.rate_bps, round(network.capacity_bps.min() / 20))  # for slow radios
        for arrival, name in zip(itertools.chain([first], stream), unused, strict=False):
            at_s = arrival.arrival_s - first.arrival_s
            yield arrival.model_copy(update={"id": name, "arrival_s": at_s, "rate_bps": rate_bps})

    def _count(self, record: LeaseRecord) -> None:
        self._completed += record.state is State.COMPLETED and not record.interrupted

    def _count_move(self, milestone: Milestone) -> None:
        self._tally.migrations += milestone.move is not None

    def _summarise(self, service: Service, nodes: Mapping[str, SimulatedNode]) -> dict[str, float]:
        service.controller.keep_time()
        ledger = service.controller.bookings.ledger
        gaps = [
            abs(nodes[node.id].board.charge_j - ledger.energy_j(number)) / node.battery_j
            for number, node in enumerate(ledger.network.nodes)
            if node.on_battery and node.battery_j and node.id in nodes
        ]
        return self._tally.summary() | {
            "activations": self._tally.activations + service.controller.bookings.wakings,
            "completed": self._completed,
            "samples": service.controller.samples.stored,
            "battery_gap_percent": round(100 * max(gaps, default=0), 3),
        }


def _announce(url: str, token: str, token_file: Path) -> None:
    """Log how to reach the demo. On a terminal also print it, whatever the log's level."""
    link = f"{url}/#token={token}"
    shell = f"export VSN_URL={url} VSN_TOKEN=$(cat {shlex.quote(str(token_file))})"
    log.info("demo.ready", dashboard=link, shell=shell)
    if sys.stderr.isatty():
        rule = "=" * 72
        print(
            f"\n{rule}\nOpen the dashboard, signed in:\n\n  {link}\n\n"
            f"Use vsn from another terminal:\n\n  {shell}\n{rule}\n",
            file=sys.stderr,
            flush=True,
        )


def _resume_batteries(service: Service, nodes: Mapping[str, SimulatedNode]) -> None:
    """Set the simulated batteries from the ledger, since boards keep nothing between runs."""
    ledger = service.controller.bookings.ledger
    for name, node in nodes.items():
        node.board.set_charge(ledger.energy_j(ledger.network.index[name]))


async def _offer(service: Service, pacer: _Pacer, workload: Iterable[Arrival]) -> None:
    pace, start_s, due = service.pace, service.pace.time(), asyncio.Event()

    def arrive() -> None:
        pacer.hold()
        due.set()

    for arrival in workload:
        due.clear()
        pace.call_later(start_s + arrival.arrival_s - pace.time(), arrive)
        await due.wait()
        await service.requests.submit(arrival.request(), advise=False)
        await pacer.release_when_settled()


async def _until_quiet(service: Service, nodes: Mapping[str, SimulatedNode]) -> None:
    def all_delivered() -> bool:
        return all(node.agent.outbox.is_empty for node in nodes.values() if node.agent)

    await eventually(lambda: not service.controller.bookings.leases.by_id, None)
    await eventually(all_delivered, SETTLE_TIMEOUT_S)
