"""A simulated site: starts its nodes on a real broker, and waits until they are heard."""

import asyncio
import contextlib
import functools
import logging
import resource
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from random import SystemRandom
from typing import TYPE_CHECKING

from controller.bridge.layout import Layout
from controller.bridge.runtime import running_bridge
from controller.errors import VsnError
from controller.model.site import Node, Site
from controller.simulation.scenario import Scenario
from controller.testbed.radio import EmulatedRadios
from firmware_stubs.board import DataSheet, Field
from firmware_stubs.modules import Module
from firmware_stubs.node import SimulatedNode
from firmware_stubs.pty import PtyLine
from node_agent.agent import CHUNK_BYTES
from node_agent.broker_address import BrokerAddress
from node_agent.link import Link, MqttLink
from node_agent.paced_clock import PacedClock
from node_agent.programs.runner import ProgramRunner
from node_agent.programs.sandbox import Sandbox
from node_agent.protocol.limits import HEARTBEAT_S
from node_agent.radio import conversation
from node_agent.radio.serial_port import SerialPort

if TYPE_CHECKING:
    from controller.service.runtime import Service

SETTLE_TIMEOUT_S = 120


@dataclass(frozen=True)
class Emulation:
    heartbeat_s: float = HEARTBEAT_S  # on MQTT; a radio node's follows from the site
    radio: str = "xbee"
    pcap: Path | None = None


@dataclass(frozen=True)
class SimulatedSite:
    nodes: dict[str, SimulatedNode]
    radios: EmulatedRadios | None


def default_site() -> Site:
    """The paper's smallest scenario, with the sensors that the examples ask for."""
    site, sensors = Scenario(1).generate(seed=0)[0], {"sensors": ("temperature", "camera")}
    nodes = tuple(node.model_copy(update=sensors) for node in site.nodes)
    return site.model_copy(update={"name": "demo", "nodes": nodes})


def data_sheet(node: Node) -> DataSheet:
    return DataSheet(
        node.id,
        (node.x, node.y, node.z),
        node.battery_j if node.on_battery else None,
        node.cpu_mips,
        node.wake_j,
        node.code_transfer_j,
        node.idle_w,
        node.sleep_w,
        node.sensors,
        node.goes_down,
        node.boot_s,
    )


@contextlib.contextmanager
def simulated_site(
    site: Site, broker: BrokerAddress, pace: PacedClock, emulation: Emulation
) -> Iterator[SimulatedSite]:
    """Run a site's nodes. Each has its own MQTT connection, or a radio module on a pty."""
    _allow_descriptors(8 * len(site.nodes) + 256)
    field = Field(pace, site.radio.path_loss_exponent)
    loop, sandbox = asyncio.get_running_loop(), Sandbox(keep_python=True)
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="vsn-nodes-")))
        scratch.chmod(0o711)
        radios = None
        if any(node.on_radio for node in site.nodes):
            radios = _start_radios(
                stack, Layout(site.with_module(emulation.radio)), broker, emulation, scratch
            )
        nodes = {}
        for number, node in enumerate(site.nodes):
            link: Link = MqttLink(broker, site.name, node.id)
            heartbeat_s, chunk_bytes = emulation.heartbeat_s, CHUNK_BYTES
            if radios and node.on_radio:
                link = radios.link(node.id)
                heartbeat_s, chunk_bytes = radios.layout.heartbeat_s, conversation.CHUNK_BYTES
            # A simulation runs the user's own programs, so they need not be sandboxed.
            cache = scratch / f"cache-{number}"
            runner = ProgramRunner(loop, cache, scratch, allow_unconfined=True, sandbox=sandbox)
            simulated = nodes[node.id] = SimulatedNode(
                field, data_sheet(node), link, loop, heartbeat_s, None, runner, chunk_bytes
            )
            stack.callback(runner.close)
            stack.callback(simulated.power_off)
            simulated.power_on()
        yield SimulatedSite(nodes, radios)


def hush_agents() -> None:
    """Silence the routine events of agents and bridges, which only repeat the controller's."""
    if logging.getLogger("node_agent").level == logging.INFO:
        for name in ("node_agent", "controller.bridge"):
            logging.getLogger(name).setLevel(logging.WARNING)


def hush_wakes() -> None:
    """Silence what a node logs each time that its link comes up, as it does at every check-in."""
    if logging.getLogger("node_agent").level == logging.INFO:
        for name in ("node_agent.link", "node_agent.radio.serial_driver"):
            logging.getLogger(name).setLevel(logging.WARNING)


def _start_radios(
    stack: contextlib.ExitStack,
    layout: Layout,
    broker: BrokerAddress,
    emulation: Emulation,
    scratch: Path,
) -> EmulatedRadios:
    loop = asyncio.get_running_loop()

    def attach(name: str, module: Module) -> SerialPort:
        path = scratch / f"radio-{layout.addresses[name]}"
        stack.callback(PtyLine(loop, module, path).close)
        return SerialPort(loop, str(path))

    radios = EmulatedRadios(layout, emulation.radio, loop, SystemRandom(), attach, emulation.pcap)
    stack.callback(radios.air.close)
    for sink in layout.sinks:
        driver = functools.partial(radios.driver, sink)
        stack.enter_context(running_bridge(layout, sink, radios.secret, driver, broker))
    return radios


def _allow_descriptors(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < count:
        allowed = count if hard == resource.RLIM_INFINITY else min(count, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))


async def until_online(service: "Service", nodes: Mapping[str, SimulatedNode]) -> None:
    controller, members = service.controller, service.controller.fleet.members

    def all_heard() -> bool:
        """With every node online, the start-up discovery waits only for their packages."""
        is_starting = controller.fleet.is_complete() and not controller.ready
        return not is_starting and all(members[n].online for n, node in nodes.items() if node.agent)

    if not await eventually(all_heard, SETTLE_TIMEOUT_S):
        raise VsnError(f"the simulated nodes were not heard through {service.broker}")


async def until_settled(service: "Service") -> None:
    """Wait until every command is acknowledged. Simulated time should stand still meanwhile."""
    deliveries = service.controller.deliveries
    await eventually(lambda: not deliveries.pending, SETTLE_TIMEOUT_S, poll_s=0.002)


async def eventually(
    condition: Callable[[], bool], within_s: float | None, poll_s: float = 0.05
) -> bool:
    try:
        async with asyncio.timeout(within_s):
            while not condition():  # noqa: ASYNC110 (the conditions span many objects)
                await asyncio.sleep(poll_s)
    except TimeoutError:
        return False
    return True
