"""One point of one lease, on this node."""

from collections.abc import Callable

from node_agent.clock import Alarm, Clock
from node_agent.outbox import Outbox
from node_agent.protocol.messages import Deploy, Handover, Trouble
from node_agent.running import Listener, Run


class Task:
    def __init__(
        self,
        spec: Deploy,
        lease_clock: Clock,
        outbox: Outbox,
        on_end: Callable[["Task"], None],
        on_crash: Callable[["Task", str], None],
    ) -> None:
        self.spec = spec
        self.is_running = False
        self.has_failed = False
        self._outbox = outbox
        self._on_crash = on_crash
        self._end = Alarm(lease_clock, lambda: on_end(self))
        self._run: Run | None = None
        self._series = self._next_number = 0

    def start(self, handover: Handover, launch: Callable[[Deploy, bytes, Listener], Run]) -> None:
        self._run = launch(self.spec, handover.checkpoint, self)
        self._series, self._next_number = handover.series, handover.next_number
        self.is_running, self.has_failed = True, False

    def end_in(self, remaining_s: float) -> None:
        """The lease ends on this node's own clock, even with the controller gone."""
        self._end.set(remaining_s)

    def handover(self) -> Handover:
        checkpoint = self._run.checkpoint() if self._run else b""  # may add samples
        return Handover(self._series, self._next_number, checkpoint)

    def stop(self) -> None:
        if self._run and self.is_running:
            self.is_running = False
            self._run.stop()

    def close(self) -> None:
        self.stop()
        self._end.cancel()

    def on_sample(self, value: str) -> None:
        self._outbox.add(self.spec.task, self._series, self._next_number, value)
        self._next_number += 1

    def on_dropped(self, count: int) -> None:
        self._outbox.note(Trouble(self.spec.task, dropped=count))

    def on_crash(self, error: str, gave_up: bool) -> None:
        self._outbox.note(Trouble(self.spec.task, error=error))
        if gave_up:
            self.stop()
            self.has_failed = True
        self._on_crash(self, error)
