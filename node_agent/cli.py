"""The `vsn-agent` command."""

import argparse
import asyncio

import structlog

from node_agent import logs
from node_agent.agent import Agent
from node_agent.broker_address import BrokerAddress
from node_agent.link import MqttLink
from node_agent.linux_board import LinuxBoard
from node_agent.signals import run_until_stopped

log = structlog.get_logger(__name__)


def main() -> None:
    parser = argparse.ArgumentParser(prog="vsn-agent", description="Serve as one node of a site.")
    parser.add_argument("--site", default="default", help="the site's name")
    parser.add_argument("--node", required=True, help="this node's id in the site file")
    parser.add_argument("--broker", required=True, help="mqtt://host:port or mqtts://host:port")
    parser.add_argument("--log-level", choices=logs.LEVELS, default="info")
    arguments = parser.parse_args()
    try:
        broker = BrokerAddress.parse(arguments.broker)
    except ValueError as error:
        parser.error(str(error))
    logs.configure(arguments.log_level)
    run_until_stopped(_serve(broker, arguments.site, arguments.node))


async def _serve(broker: BrokerAddress, site: str, node: str) -> None:
    link = MqttLink(broker, site, node)
    agent = Agent(node, asyncio.get_running_loop(), LinuxBoard(), link.send)
    link.open(agent)
    log.info("agent.started", node=node, site=site, broker=str(broker))
    try:
        await asyncio.Event().wait()
    finally:
        agent.close()
        link.close()
