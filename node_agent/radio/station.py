"""One radio's queue of frames: control goes ahead of bulk, and neither grows without bound."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from node_agent.radio.frames import Down, Up
from node_agent.radio.interface import MAX_PAYLOAD_BYTES, Radio

QUEUE_FRAMES = 48  # of each class
_TRIES = 2  # each with the MAC's own retries


class _Waiting(NamedTuple):
    neighbour: int
    payload: bytes
    on_gone: Callable[[], None] | None


class Station:
    def __init__(self, radio: Radio) -> None:
        self.radio = radio
        self.dropped = 0
        self._queues: dict[bool, deque[_Waiting]] = {True: deque(), False: deque()}
        self._busy = False

    def send(
        self, neighbour: int, frame: Up | Down, on_gone: Callable[[], None] | None = None
    ) -> bool:
        """Returns whether the frame was queued. If so, `on_gone` follows, delivered or not.

        A sender that waits for `on_gone` has one frame here at most, so it is never turned away.
        """
        queue, payload = self._queues[frame.urgent], frame.pack()
        if len(payload) > MAX_PAYLOAD_BYTES or (len(queue) >= QUEUE_FRAMES and not on_gone):
            self.dropped += 1
            return False
        queue.append(_Waiting(neighbour, payload, on_gone))
        self._send_next()
        return True

    def close(self) -> None:
        for queue in self._queues.values():
            queue.clear()
        self.radio.close()

    def _send_next(self) -> None:
        if not self._busy and (queue := self._queues[True] or self._queues[False]):
            self._busy = True
            self._try(queue.popleft(), _TRIES)

    def _try(self, waiting: _Waiting, tries: int) -> None:
        def on_done(acknowledged: bool) -> None:
            if not acknowledged and tries > 1:
                self._try(waiting, tries - 1)
                return
            self._busy = False
            if waiting.on_gone:
                waiting.on_gone()
            self._send_next()

        self.radio.send(waiting.neighbour, waiting.payload, on_done)
