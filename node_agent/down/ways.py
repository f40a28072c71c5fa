"""The ways down: their interface, and the choice of one."""

import threading
from pathlib import Path
from typing import Protocol

from node_agent.down.config import SleepConfig
from node_agent.down.suspend import Suspend
from node_agent.down.timer import Timer


class Way(Protocol):
    least_s: float  # the shortest sleep that is safe
    trial_s: float

    def verify(self) -> None:
        """Raises OSError if this board lacks something that the way needs. Changes nothing."""

    def now_s(self) -> float:
        """The clock for alarms. It runs through a suspend, and means nothing in another boot."""

    def go(self, alarm_at: float, called_off: threading.Event) -> None:
        """Blocks until the board is back, or it is called off. Raises OSError if it stays up."""


def way_of(config: SleepConfig, root: Path) -> Way:
    return Timer(config, root) if config.way == "timer" else Suspend(config, root)
