"""Fault injection for a node's link to the broker: disconnection and message loss."""

from random import Random
from typing import Any, cast

from node_agent.agent import Agent
from node_agent.link import Link
from node_agent.protocol.messages import Message, Upward


class LossyLink:
    """A proxy between agent and link. It acts as the link to one, and as the agent to the other."""

    def __init__(self, link: Link, random: Random) -> None:
        self.quality = 1.0  # the share of messages that arrive, each way
        self._link, self._random = link, random
        self._agent: Agent | None = None

    def set_quality(self, quality: float) -> None:
        """Sets the delivery ratio. At 0 the connection is closed, which the broker notices."""
        was_up, self.quality = self.quality > 0, quality
        if self._agent and was_up and not quality:
            self._link.close()
        elif self._agent and quality and not was_up:
            self._link.open(cast(Agent, self))

    def open(self, agent: Agent) -> None:
        self._agent = agent
        if self.quality:
            self._link.open(cast(Agent, self))

    def send(self, message: Upward) -> None:
        if self._random.random() < self.quality:
            self._link.send(message)

    def close(self) -> None:
        self._agent = None
        self._link.close()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._agent, name)

    def connected(self) -> None:
        if self._agent:
            self._agent.connected()

    def receive(self, message: Message) -> None:
        if self._agent and self._random.random() < self.quality:
            self._agent.receive(message)
