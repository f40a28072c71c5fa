"""What an MQTT payload means to an agent, a bridge or the controller."""

from node_agent.logs import Throttle
from node_agent.protocol import json_codec, topics
from node_agent.protocol.bridging import FromBridge, ToBridge
from node_agent.protocol.messages import Message


def message_on(
    topic: str, payload: bytes, warnings: Throttle
) -> Message | ToBridge | FromBridge | None:
    """None, with a warning, for what is no message of the kind that its topic carries."""
    decode = json_codec.decode_bridging if topics.is_bridging(topic) else json_codec.decode
    try:
        return decode(payload)
    except json_codec.ProtocolError as error:
        warnings.warning("message.malformed", node=topics.node_of(topic)[:80], reason=str(error))
        return None
