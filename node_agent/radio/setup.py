"""From a node's configuration to its radio. Imported only where there is one, to save memory."""

import asyncio

from node_agent.config import Config, MeshConfig
from node_agent.radio.drivers import make_radio
from node_agent.radio.interface import RadioSettings
from node_agent.radio.link import Membership, RadioLink
from node_agent.radio.serial_driver import SerialDriver
from node_agent.radio.serial_port import SerialPort

_SETUP_WAIT_S = 15


def radio_link(config: Config, mesh: MeshConfig) -> RadioLink:
    member = Membership(config.node, mesh.address, mesh.parent, mesh.key, config.board.heartbeat_s)
    return RadioLink(asyncio.get_running_loop(), _driver(config, mesh), member)


async def module_answers(config: Config, mesh: MeshConfig) -> bool:
    driver = _driver(config, mesh)
    driver.open(lambda *_: None)
    try:
        for _ in range(10 * _SETUP_WAIT_S):
            if driver.is_ready:
                return True
            await asyncio.sleep(0.1)
        return False
    finally:
        driver.close()


def _driver(config: Config, mesh: MeshConfig) -> SerialDriver:
    loop, module = asyncio.get_running_loop(), config.board.radio
    settings = RadioSettings(mesh.address, mesh.pan_id, mesh.channel, mesh.baud)
    return make_radio(module.module, loop, SerialPort(loop, module.serial), settings)
