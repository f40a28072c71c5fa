"""A bridge joined to its broker."""

import asyncio
import contextlib
from collections.abc import Iterator

import structlog

from controller.bridge.bridge import Bridge
from controller.bridge.layout import Layout
from node_agent.broker_address import BrokerAddress
from node_agent.logs import Throttle
from node_agent.mqtt import MqttConnection
from node_agent.protocol import json_codec, topics
from node_agent.protocol.messages import Downward, Message
from node_agent.radio.interface import Radio

log = structlog.get_logger(__name__)


@contextlib.contextmanager
def running_bridge(
    layout: Layout, sink: str, secret: bytes, radio: Radio, broker: BrokerAddress
) -> Iterator[Bridge]:
    site, warnings = layout.site.name, Throttle(log)

    def publish(node: str, message: Message) -> None:
        connection.publish(topics.up(site, node), json_codec.encode(message))

    def on_message(topic: str, payload: bytes) -> None:
        node = topics.node_of(topic)
        try:
            message = json_codec.decode(payload)
        except json_codec.ProtocolError as error:
            warnings.warning("message.malformed", node=node[:80], reason=str(error))
        else:
            if isinstance(message, Downward) == (topic == topics.down(site, node)):
                bridge.overhear(node, message)

    def on_change(connected: bool) -> None:
        if connected:
            log.info("broker.connected", broker=str(broker))
        else:
            log.warning("broker.lost", broker=str(broker))

    # The upward topics tell it which nodes another bridge hears, and whom they take as parent.
    subscriptions = [way(site, node) for node in layout.parents for way in (topics.down, topics.up)]
    connection = MqttConnection(broker, subscriptions, on_message, on_change)
    bridge = Bridge(layout, sink, secret, asyncio.get_running_loop(), radio, publish)
    try:
        yield bridge
    finally:
        bridge.close()
        connection.close()
