"""What the agent needs from the hardware under it."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from node_agent.protocol.messages import Deploy


class Reading(NamedTuple):
    battery_j: float | None  # None when nothing measures it
    cpu_percent: float
    memory_kb: int  # in use


class Board(Protocol):
    def read(self) -> Reading: ...

    def sense(self, x: float, y: float) -> str:
        """One value for the built-in sampler."""

    def set_awake(self, awake: bool) -> None: ...

    def set_parent(self, parent: str) -> None: ...

    def set_load(self, running: Sequence[Deploy]) -> None:
        """Told whenever a task starts or stops."""
