"""A simulated node for each node of a site."""

import asyncio
import contextlib
import logging
import resource
import tempfile
from collections.abc import Iterator
from pathlib import Path

from controller.model.site import Node, Site
from firmware_stubs.board import DataSheet, Field
from firmware_stubs.node import SimulatedNode
from node_agent.agent import HEARTBEAT_S
from node_agent.broker_address import BrokerAddress
from node_agent.link import MqttLink
from node_agent.paced_clock import PacedClock
from node_agent.programs.runner import ProgramRunner
from node_agent.programs.sandbox import Sandbox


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
    )


@contextlib.contextmanager
def simulated_nodes(
    site: Site, broker: BrokerAddress, pace: PacedClock, heartbeat_s: float = HEARTBEAT_S
) -> Iterator[dict[str, SimulatedNode]]:
    """Each has an MQTT connection of its own."""
    _allow_descriptors(4 * len(site.nodes) + 256)
    field = Field(pace, site.radio.path_loss_exponent)
    loop, sandbox = asyncio.get_running_loop(), Sandbox()
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="vsn-nodes-")))
        scratch.chmod(0o711)
        nodes = {}
        for number, node in enumerate(site.nodes):
            # Whoever simulates nodes tries programs on their own machine, guards or none.
            runner = ProgramRunner(
                loop, scratch / f"cache-{number}", scratch, allow_unconfined=True, sandbox=sandbox
            )
            link = MqttLink(broker, site.name, node.id)
            simulated = nodes[node.id] = SimulatedNode(
                field, data_sheet(node), link, pace.real, heartbeat_s, runner=runner
            )
            stack.callback(runner.close)
            stack.callback(simulated.power_off)
            simulated.power_on()
        yield nodes


def hush_agents() -> None:
    """Beside a controller, the agents' routine events only repeat its own."""
    agents = logging.getLogger("node_agent")
    if agents.level == logging.INFO:
        agents.setLevel(logging.WARNING)


def _allow_descriptors(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < count:
        allowed = count if hard == resource.RLIM_INFINITY else min(count, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
