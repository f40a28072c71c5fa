"""One radio's transmit queues and retries. Control frames go ahead of bulk data."""

from collections import deque
from collections.abc import Callable
from itertools import islice
from random import Random
from typing import NamedTuple

import structlog

from node_agent.clock import Alarm, Clock
from node_agent.logs import Throttle
from node_agent.radio import frames, timing
from node_agent.radio.frames import Beacon, Down, Kind, Up
from node_agent.radio.interface import EVERYONE, MAX_PAYLOAD_BYTES, Radio

QUEUE_FRAMES = 48  # in each of the two queues
_TRANSMISSIONS = 16  # of one frame at most, including the firmware's own retries
_DUPLICATE_CACHE = 16  # recent frames, to recognize one that is resent because its ACK was lost
_BACKOFF_FRAMES = 8  # the longest backoff, in frame times; each recent failure adds a third
# A neighbour that misses two frames in a row is blacklisted for this many times as long as the last
# one took, or until it is heard. Otherwise frames for a dead child would hold up everyone else's.
# One missed frame is not enough, since collisions alone can cause that.
_BLACKLIST_FACTOR = 4
_BLACKLIST_SIZE = 256
_PARENT_WINDOW = 32  # the latest tries to the parent, by which its link is judged
_FAILING_FROM, _FAILING_UNTIL = 22, 12  # failures in that window, with hysteresis
# Failures must last this long, and a heartbeat period too. On a slow mesh, two bursts of
# collisions can fill the window.
_FAILING_S = 10

log = structlog.get_logger(__name__)


class _Queued(NamedTuple):
    neighbour: int | None  # None for the parent, looked up at each try
    payload: bytes
    tries: int
    on_gone: Callable[[bool], None]


class Station:
    def __init__(self, clock: Clock, radio: Radio, random: Random, parent: int = 0) -> None:
        self.radio = radio
        self.dropped = 0
        self.parent = parent
        self.is_failing = False  # the parent acknowledges hardly anything
        self.on_failing: Callable[[], None] = lambda: None
        self.period_s: Callable[[], float] = lambda: 0
        self._clock = clock
        self._random = random
        self._healthy_at = clock.time()
        self._queues: dict[bool, deque[_Queued]] = {True: deque(), False: deque()}
        self._current: _Queued | None = None
        self._failures: deque[bool] = deque(maxlen=_PARENT_WINDOW)
        self._recent: deque[bytes] = deque(maxlen=_DUPLICATE_CACHE)
        self._blacklisted_until: dict[int, float] = {}  # each that has missed its latest frame
        self._started_at = 0.0  # of the current frame
        self._backoff = Alarm(clock, self._try)
        self._later_frames = 0
        self._warnings = Throttle(log, clock.time)

    def open(self, on_frame: Callable[[int, Up | Down | Beacon], None]) -> None:
        def take(neighbour: int, payload: bytes) -> None:
            if (frame := frames.parse(payload)) is None:
                return
            if not isinstance(frame, Beacon):
                self._blacklisted_until.pop(neighbour, None)
            # Drop duplicates here, or every relay would forward them and add its own.
            if not isinstance(frame, Beacon) and frame.kind is Kind.SEALED:
                if payload in self._recent:
                    return
                self._recent.append(payload)
            on_frame(neighbour, frame)

        self.radio.open(take)

    def drop_later_version(self, neighbour: int, frame: Up | Down) -> None:
        """Count and log a frame that ends at this radio, and is too new to be read."""
        self._later_frames += 1
        self._warnings.warning(
            "mesh.unknown_version",
            version=int.from_bytes(frame.body[:1]),
            address=frame.origin if isinstance(frame, Up) else neighbour,
            count=self._later_frames,
        )

    def take_parent(self, parent: int, *, afresh: bool = False) -> None:
        if afresh or parent != self.parent:
            self.parent, self.is_failing = parent, False
            self._failures.clear()

    def send(
        self, neighbour: int | None, frame: Up | Down, on_gone: Callable[[], None] | None = None
    ) -> bool:
        """Returns whether the frame was queued. If so, `on_gone` follows, delivered or not.

        A sender that waits for `on_gone` has one frame here at most, so it always finds room.
        """
        queue, payload = self._queues[frame.urgent], frame.pack()
        is_full = len(queue) >= QUEUE_FRAMES and not on_gone
        if len(payload) > MAX_PAYLOAD_BYTES or is_full or self._is_blacklisted(neighbour):
            self.dropped += 1
            return False
        is_guess = frame.kind in (Kind.HELLO, Kind.KNOCK)  # its addressee may well not be there
        tries = 1 if is_guess else _TRANSMISSIONS // self.radio.transmissions
        queue.append(_Queued(neighbour, payload, tries, lambda _: on_gone() if on_gone else None))
        self._send_next()
        return True

    def send_first(self, neighbour: int, frame: Up) -> None:
        """Send a frame once, ahead of the queue, which frames for a lost parent may have filled."""
        self._queues[True].appendleft(_Queued(neighbour, frame.pack(), 1, lambda _: None))
        self._send_next()

    def broadcast(self, beacon: Beacon, on_gone: Callable[[bool], None]) -> None:
        self._queues[True].append(_Queued(EVERYONE, beacon.pack(), 1, on_gone))
        self._send_next()

    def close(self) -> None:
        for queue in self._queues.values():
            queue.clear()
        self._current = None
        self._backoff.cancel()
        self.radio.close()

    def _send_next(self) -> None:
        if self._current is None and (queue := self._queues[True] or self._queues[False]):
            self._current, self._started_at = queue.popleft(), self._clock.time()
            if self._is_blacklisted(self._current.neighbour):
                self._backoff.set(0)
            else:
                self._try()

    def _is_blacklisted(self, neighbour: int | None) -> bool:
        now = self._clock.time()
        return neighbour is not None and self._blacklisted_until.get(neighbour, 0) > now

    def _try(self) -> None:
        if (queued := self._current) and self._is_blacklisted(queued.neighbour):
            self.dropped += 1
            self._finish(queued, False)
        elif queued:
            neighbour = self.parent if queued.neighbour is None else queued.neighbour
            self.radio.send(neighbour, queued.payload, lambda done: self._tried(neighbour, done))

    def _tried(self, neighbour: int, acknowledged: bool) -> None:
        if (queued := self._current) is None:
            return
        if not acknowledged and queued.tries > 1:
            self._current = queued._replace(tries=queued.tries - 1)
            # The firmware's backoff may be shorter than a frame, so that two senders who cannot
            # sense each other collide again and again.
            longest_s = (
                _BACKOFF_FRAMES * timing.air_s(self.radio.kind) * (1 + sum(self._failures) / 3)
            )
            self._backoff.set(self._random.random() * longest_s)
        else:
            if acknowledged:
                self._blacklisted_until.pop(neighbour, None)
            elif queued.neighbour not in (None, EVERYONE):
                self._blacklist(neighbour)
            self._finish(queued, acknowledged)
        if neighbour == self.parent and self.radio.is_ready:
            self._track_parent(acknowledged)

    def _finish(self, queued: _Queued, acknowledged: bool) -> None:
        self._current = None
        queued.on_gone(acknowledged)
        self._send_next()

    def _blacklist(self, neighbour: int) -> None:
        now = self._clock.time()
        is_again = self._blacklisted_until.pop(neighbour, None) is not None
        duration_s = _BLACKLIST_FACTOR * (now - self._started_at) if is_again else 0
        self._blacklisted_until[neighbour] = now + duration_s
        if len(self._blacklisted_until) > _BLACKLIST_SIZE:
            del self._blacklisted_until[next(iter(self._blacklisted_until))]

    def _track_parent(self, acknowledged: bool) -> None:
        if acknowledged and sum(islice(reversed(self._failures), _FAILING_FROM)) == _FAILING_FROM:
            self._failures.clear()  # an outage that is over says nothing about now
        self._failures.append(not acknowledged)
        failures, now = sum(self._failures), self._clock.time()
        grace_s = max(_FAILING_S, self.period_s())
        if failures < _FAILING_FROM:
            self._healthy_at = now
            self.is_failing &= failures > _FAILING_UNTIL
        elif now - self._healthy_at > grace_s and not (self.is_failing or acknowledged):
            self.is_failing = True
            self.on_failing()
