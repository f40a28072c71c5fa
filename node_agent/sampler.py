"""What runs for a point when its request brings no program."""

from collections.abc import Callable

from node_agent.board import Board
from node_agent.clock import Alarm, Clock
from node_agent.protocol.limits import SAMPLE_OVERHEAD_BYTES
from node_agent.protocol.messages import Deploy

PERIOD_S = 1.0


class Sampler:
    """Reads the board once a second, or as much more slowly as the granted rate demands."""

    def __init__(
        self, clock: Clock, board: Board, spec: Deploy, emit: Callable[[str], None]
    ) -> None:
        self._board = board
        self._spec = spec
        self._emit = emit
        self._alarm = Alarm(clock, self._sample)
        self.resume()

    def checkpoint(self) -> bytes:
        return b""

    def halt(self) -> None:
        self._alarm.cancel()

    def resume(self) -> None:
        if self._spec.rate_bps > 0:
            self._alarm.set(0)

    stop = halt

    def _sample(self) -> None:
        value = self._board.sense(self._spec.x, self._spec.y)
        self._alarm.set(
            max(PERIOD_S, 8 * (len(value) + SAMPLE_OVERHEAD_BYTES) / self._spec.rate_bps)
        )
        self._emit(value)
