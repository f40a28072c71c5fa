"""Between a task and whatever runs for it: the built-in sampler, or a tenant's program."""

from typing import Protocol

from node_agent.programs.cache import ProgramCache
from node_agent.protocol.messages import Deploy, Guard


class Listener(Protocol):
    def on_sample(self, value: str) -> None: ...

    def on_dropped(self, count: int) -> None:
        """Lines that were over the granted rate, or too long."""

    def on_crash(self, error: str, gave_up: bool) -> None: ...


class Run(Protocol):
    def checkpoint(self) -> bytes:
        """The latest one, also after `stop`. The samples before it have been passed on."""

    def stop(self) -> None:
        """Nothing of it runs on return."""


class Runner(Protocol):
    @property
    def cache(self) -> ProgramCache: ...

    @property
    def guards(self) -> Guard: ...

    def start(self, node: str, spec: Deploy, checkpoint: bytes, listener: Listener) -> Run:
        """Raises OSError if the program cannot be started here."""
