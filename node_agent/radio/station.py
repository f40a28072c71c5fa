"""One radio's transmit queues and retries. Control frames go ahead of bulk data.

Links fail in bursts, so quick repeats of a frame tend to fail together. A neighbour that does not
acknowledge is therefore left alone for a pause, which grows with its outage. Its frames are held
meanwhile, and those for other neighbours pass them.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import chain
from random import Random

import structlog

from node_agent.clock import Alarm, Clock
from node_agent.logs import Throttle
from node_agent.radio import frames, timing
from node_agent.radio.frames import Beacon, Down, Kind, Up
from node_agent.radio.interface import EVERYONE, MAX_PAYLOAD_BYTES, Radio

QUEUE_FRAMES = 256  # in each of the two queues
_DUPLICATE_CACHE = 128  # recent frames, to recognize one that is resent because its ACK was lost
_BACKOFF_FRAMES, _GROWTH = 4, 1.5  # the first pause in frame times, and each next one's factor
_FADE_PAUSE_S, _LONGEST_PAUSE_S = 0.4, 2.0
_PAUSE_SHARE = 0.05  # of an outage so far, once that is more than `_FADE_PAUSE_S`
_SURVEY_PAUSE_S = 0.4  # more after each try, since tries would collide with beacons
_RETRY_SHARE = 0.4  # of the radio's time, for tries that fail again
_LEAST_HOLD_S = 10  # a frame is held for a heartbeat period, or this long
_MAX_OUTAGES = 256
_LEAST_FADE_S = 1.0  # collisions explain a shorter outage, and a fault one that outlasts a hold
_FADES_KEPT, _FADE_MEMORY_S = 8, 3600
_CROWDING, _CROWD_EXPONENT = 0.45, 1.5  # how pauses grow with the neighbours; fitted
_TURN_S = 0.06  # for each neighbour. With such pauses, all can try again and leave the air free
_CROWDED = 4.0  # a factor on pauses, from which no fade is measured
_DEAD_HOLDS = 3  # an outage this long is no fade
_WINDOW = 32  # the latest frames, by whose first tries the air and the parent link are judged
# Failures in that window, with hysteresis. Collisions alone can spoil two first tries in three.
_FAILING_FROM, _FAILING_UNTIL = 27, 12

log = structlog.get_logger(__name__)


@dataclass(eq=False, slots=True)
class _Queued:
    neighbour: int | None  # None for the parent, looked up at each try
    payload: bytes
    held_until: float | None  # None for a frame that gets one try, and waits for no pause
    on_gone: Callable[[bool], None] = lambda _: None


@dataclass(slots=True)
class _Outage:
    """The tries to one neighbour that have failed in a row."""

    since: float
    tries: int = 0
    failed_at: float = 0.0  # last
    retry_at: float = 0.0


class Station:
    def __init__(self, clock: Clock, radio: Radio, random: Random, parent: int = 0) -> None:
        self.radio = radio
        self.dropped = 0
        self.parent = parent
        self.is_failing = False  # the parent acknowledges hardly anything
        self.is_surveying = False
        self.neighbours = 0  # whose beacons it hears
        self.on_failing: Callable[[], None] = lambda: None
        self.period_s: Callable[[], float] = lambda: 0
        self._clock = clock
        self._random = random
        self._healthy_at = clock.time()
        self._queues: dict[bool, deque[_Queued]] = {True: deque(), False: deque()}
        self._current: _Queued | None = None
        self._first_tries: deque[bool] = deque(maxlen=_WINDOW)  # to anyone: whether each failed
        self._tried_at = 0.0  # when the current try began
        self._failures: deque[bool] = deque(maxlen=_WINDOW)
        self._recent: deque[bytes] = deque(maxlen=_DUPLICATE_CACHE)
        self._outages: dict[int, _Outage] = {}
        self._fades: deque[tuple[float, float]] = deque(maxlen=_FADES_KEPT)  # end, and length
        self._pause = Alarm(clock, self._send_next)
        self._later_frames = 0
        self._warnings = Throttle(log, clock.time)

    def open(self, on_frame: Callable[[int, Up | Down | Beacon], None]) -> None:
        def take(neighbour: int, payload: bytes) -> None:
            if (frame := frames.parse(payload)) is None:
                return
            if isinstance(frame, Up) and frame.kind is Kind.HELLO:  # it may just have started
                self._outages.pop(neighbour, None)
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
            self._outages.pop(parent, None)
            self._pause.set(0)

    def send(
        self, neighbour: int | None, frame: Up | Down, on_gone: Callable[[], None] | None = None
    ) -> bool:
        """Returns whether the frame was queued. If so, `on_gone` follows, delivered or not.

        For a frame that is held for a child, it follows early, so that its sender is free to try
        another route. Otherwise a sender that waits has one frame here, and always finds room.
        """
        queue, payload = self._queues[frame.urgent], frame.pack()
        is_full = len(queue) >= QUEUE_FRAMES and (not on_gone or neighbour in self._outages)
        if len(payload) > MAX_PAYLOAD_BYTES or is_full:
            self.dropped += 1
            return False
        # A handshake repeats itself. If each relay held every copy, a waking mesh would jam.
        may_repeat = frame.kind is not Kind.SEALED and not on_gone
        if may_repeat and any((q.neighbour, q.payload) == (neighbour, payload) for q in queue):
            return True
        # Whom a hello or a knock seeks may well not be there. Its other hops are known to work.
        is_known = bool(frame.onward) if isinstance(frame, Down) else neighbour is None
        is_guess = frame.kind in (Kind.HELLO, Kind.KNOCK) and not is_known
        until = None if is_guess else self._clock.time() + self._hold_s
        queue.append(_Queued(neighbour, payload, until, lambda _: on_gone() if on_gone else None))
        self._send_next()
        return True

    def send_first(self, neighbour: int, frame: Up) -> None:
        """Send a frame once, ahead of the queue, which frames for a lost parent may have filled."""
        self._queues[True].appendleft(_Queued(neighbour, frame.pack(), None))
        self._send_next()

    def broadcast(self, beacon: Beacon, on_gone: Callable[[bool], None]) -> None:
        self._queues[True].append(_Queued(EVERYONE, beacon.pack(), None, on_gone))
        self._send_next()

    def fades_s(self) -> tuple[float, ...]:
        """How long the latest fades of its parent link went on, once they were known to be fades.

        For exponentially distributed fades, these have the same mean as the whole ones.
        """
        since = self._clock.time() - _FADE_MEMORY_S
        return tuple(round(length_s, 1) for ended_at, length_s in self._fades if ended_at > since)

    def close(self) -> None:
        for queue in self._queues.values():
            queue.clear()
        self._current = None
        self._pause.cancel()
        self.radio.close()

    @property
    def _hold_s(self) -> float:
        return max(_LEAST_HOLD_S, self.period_s())

    def _addressee(self, queued: _Queued) -> int:
        return self.parent if queued.neighbour is None else queued.neighbour

    def _send_next(self) -> None:
        if self._current:
            return
        now, waits_s = self._clock.time(), []
        for queued in chain(self._queues[True], self._queues[False]):
            outage = self._outages.get(neighbour := self._addressee(queued))
            if outage and queued.held_until is not None and outage.retry_at > now + 1e-6:
                waits_s.append(outage.retry_at - now)
            else:
                self._current, self._tried_at = queued, now
                self.radio.send(neighbour, queued.payload, partial(self._tried, neighbour))
                return
        if waits_s:
            self._pause.set(min(waits_s))

    def _tried(self, neighbour: int, acknowledged: bool) -> None:
        if (queued := self._current) is None:
            return
        is_first_try = neighbour not in self._outages
        if is_first_try and queued.held_until is not None:
            self._first_tries.append(not acknowledged)
        if acknowledged and not is_first_try:
            self._end_outage(neighbour)
        if acknowledged or queued.held_until is None:
            self._remove(queued, acknowledged)
        else:
            self._back_off(neighbour)
        if neighbour == self.parent and self.radio.is_ready:
            self._track_parent(acknowledged, is_first_try)
        self._current = None
        self._send_next()

    def _end_outage(self, neighbour: int) -> None:
        """Note a fade: a long outage of a link that was working well. A weak link has many."""
        now, outage = self._clock.time(), self._outages.pop(neighbour)
        outage_s = (outage.failed_at + now) / 2 - outage.since  # it ended between two tries
        was_clear = list(self._failures)[-3:] == [False, False, True]
        was_clear &= self._crowding() < _CROWDED  # or its own pauses made the outage long
        if neighbour == self.parent and was_clear and _LEAST_FADE_S < outage_s < self._hold_s:
            self._fades.append((now, outage_s - _LEAST_FADE_S))

    def _remove(self, queued: _Queued, acknowledged: bool) -> None:
        self._queues[queued in self._queues[True]].remove(queued)
        queued.on_gone(acknowledged)

    def _back_off(self, neighbour: int) -> None:
        """Pause the frames for a neighbour, and drop those that have been held too long."""
        now = self._clock.time()
        outage = self._outages.setdefault(neighbour, _Outage(now))
        if len(self._outages) > _MAX_OUTAGES:
            del self._outages[next(iter(self._outages))]
        # The first pauses are for collisions: the firmware's backoff may be shorter than a frame,
        # so that two senders who cannot sense each other collide again and again.
        quick_s = _BACKOFF_FRAMES * timing.air_s(self.radio.kind) * _GROWTH ** min(outage.tries, 10)
        slow_s = min(max(_PAUSE_SHARE * (now - outage.since), _FADE_PAUSE_S), _LONGEST_PAUSE_S)
        # However many neighbours are out, their tries must leave the radio to the others.
        rivals = sum(each.retry_at > now - _LONGEST_PAUSE_S for each in self._outages.values())
        fair_s = (now - self._tried_at) * (rivals / _RETRY_SHARE - 1) if outage.tries else 0
        outage.tries, outage.failed_at = outage.tries + 1, now
        quiet_s = min(_SURVEY_PAUSE_S * outage.tries, _LONGEST_PAUSE_S) * self.is_surveying
        crowded_s = min(min(quick_s, _FADE_PAUSE_S) * self._crowding(), _TURN_S * self.neighbours)
        pause_s = max(min(quick_s, slow_s), crowded_s, fair_s, quiet_s)
        outage.retry_at = now + pause_s * self._random.uniform(0.5, 1.5)
        for queued in [*self._queues[True], *self._queues[False]]:
            is_expired = queued.held_until is not None and queued.held_until < now
            if is_expired and self._addressee(queued) == neighbour:
                self.dropped += 1
                self._remove(queued, False)
            elif queued.neighbour == neighbour and outage.tries > 1:
                on_gone, queued.on_gone = queued.on_gone, lambda _: None
                on_gone(False)

    def _crowding(self) -> float:
        """The factor on pauses. Without it, many radios that all try again jam the air for good."""
        failing = sum(self._first_tries) / _WINDOW
        return 1 + _CROWDING * math.pow(self.neighbours, _CROWD_EXPONENT) * failing**2

    def _track_parent(self, acknowledged: bool, is_first_try: bool) -> None:
        """Judge the link: it fails if most first tries do, for a hold, or all for several."""
        if is_first_try:
            self._failures.append(not acknowledged)
        failures, now = sum(self._failures), self._clock.time()
        grace_s = self._hold_s * (_DEAD_HOLDS if failures < _FAILING_FROM else 1)
        if failures < _FAILING_FROM and (acknowledged or is_first_try):
            self._healthy_at = now
            self.is_failing &= not acknowledged or failures > _FAILING_UNTIL
        elif now - self._healthy_at > grace_s and not (self.is_failing or acknowledged):
            self.is_failing = True
            self.on_failing()
