"""A simulated node for each node of a site."""

import contextlib
import logging
import resource
from collections.abc import Iterator

from controller.model.site import Node, Site
from firmware_stubs.board import DataSheet, Field
from firmware_stubs.node import SimulatedNode
from node_agent.agent import HEARTBEAT_S
from node_agent.broker_address import BrokerAddress
from node_agent.link import MqttLink
from node_agent.paced_clock import PacedClock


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
    nodes = {
        node.id: SimulatedNode(
            field, data_sheet(node), MqttLink(broker, site.name, node.id), pace.real, heartbeat_s
        )
        for node in site.nodes
    }
    try:
        for simulated in nodes.values():
            simulated.power_on()
        yield nodes
    finally:
        for simulated in nodes.values():
            simulated.power_off()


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
