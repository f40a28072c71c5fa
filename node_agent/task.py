"""One point of one lease, on this node."""

from collections.abc import Callable

from node_agent.board import Board
from node_agent.clock import Alarm, Clock
from node_agent.outbox import Outbox
from node_agent.protocol.messages import Deploy, Handover
from node_agent.sampler import Sampler


class Task:
    def __init__(
        self,
        spec: Deploy,
        clock: Clock,
        lease_clock: Clock,
        board: Board,
        outbox: Outbox,
        on_end: Callable[["Task"], None],
    ) -> None:
        self.spec = spec
        self._clock = clock
        self._board = board
        self._outbox = outbox
        self._end = Alarm(lease_clock, lambda: on_end(self))
        self._sampler: Sampler | None = None
        self._series = self._next_number = 0

    @property
    def is_running(self) -> bool:
        return self._sampler is not None

    def start(self, handover: Handover) -> None:
        self._series, self._next_number = handover.series, handover.next_number
        self._sampler = Sampler(self._clock, self._board, self.spec, self._emit)

    def end_in(self, remaining_s: float) -> None:
        """The lease ends on this node's own clock, even with the controller gone."""
        self._end.set(remaining_s)

    def handover(self) -> Handover:
        return Handover(self._series, self._next_number)

    def stop(self) -> None:
        if self._sampler is not None:
            self._sampler.stop()
            self._sampler = None

    def close(self) -> None:
        self.stop()
        self._end.cancel()

    def _emit(self, value: str) -> None:
        self._outbox.add(self.spec.task, self._series, self._next_number, value)
        self._next_number += 1
