"""A radio that can leave its channel for a while, to measure the others or to look for the mesh.

It stands between a station and its driver, and holds the station's frames up while it is away.
Its own frames are broadcasts for neighbours, of frame version 2.
"""

import functools
from collections import deque
from collections.abc import Callable
from random import Random

from node_agent.clock import Alarm, Clock
from node_agent.protocol.messages import CHANNELS, SCAN_BEACONS, Tune, Tuned
from node_agent.radio.frames import BEACON_BYTES, ENCRYPTED_VERSION, Kind, Up
from node_agent.radio.interface import EVERYONE, Radio

ANSWER_S = 0.5  # within which a neighbour answers the question whether the mesh is here
RETUNE_S = 0.1  # for the module to change its channel
_OWN = Up(Kind.WELCOME, False, 0, ENCRYPTED_VERSION, hops_left=1).pack()
_QUESTION, _ANSWER, _SCAN = (_OWN + letter for letter in (b"?", b"!", b"s"))
_GUARD_SHARE = 0.12  # of a visit, at each end: orders reach the radios at different times
_MAX_NEIGHBOURS = 200

_Frame = tuple[int, bytes, Callable[[bool], None]]


class Tuner:
    def __init__(self, clock: Clock, radio: Radio, random: Random) -> None:
        self.kind, self.baud, self.transmissions = radio.kind, radio.baud, radio.transmissions
        self.channel = radio.channel  # the mesh's
        self.is_attached: Callable[[], bool] = lambda: True  # whether it has a way to a bridge
        self.on_answer: Callable[[int], None] = lambda _: None
        self.on_moved: Callable[[], None] = lambda: None  # with the mesh, or after it
        self._clock, self._radio, self._random = clock, radio, random
        self._is_away = self._is_sending = False
        self._held: _Frame | None = None
        self._own: deque[bytes] = deque(maxlen=2)
        self._order: Tune | None = None
        self._begins_at = 0.0
        self._steps: deque[tuple[float, Callable[[], None]]] = deque()  # each from `_begins_at`
        self._counts: dict[int, bytearray] = {}  # by neighbour, and then by channel
        self._step = Alarm(clock, self._take_step)
        self._back = Alarm(clock, self._arrive)
        self._answer = Alarm(clock, lambda: self._broadcast(_ANSWER))

    @property
    def is_ready(self) -> bool:
        return self._radio.is_ready

    @property
    def has_order(self) -> bool:
        """Whether it has yet to finish one."""
        return bool(self._steps)

    def open(self, on_frame: Callable[[int, bytes], None]) -> None:
        def take(neighbour: int, payload: bytes) -> None:
            if payload.startswith(_OWN):
                self._take_own(neighbour, payload)
            elif not self._is_away:
                on_frame(neighbour, payload)

        self._radio.open(take)

    def send(self, neighbour: int, payload: bytes, on_done: Callable[[bool], None]) -> None:
        self._held = neighbour, payload, on_done
        self._send_next()

    def close(self) -> None:
        for alarm in self._step, self._back, self._answer:
            alarm.cancel()
        self._own.clear()
        self._held = None
        self._radio.close()

    def tune(self, channel: int) -> None:
        """Use this channel from now on."""
        self.channel = channel
        self.visit(channel)
        self._back.set(RETUNE_S)

    def move(self, channel: int) -> None:
        """Follow the mesh to this channel."""
        self.tune(channel)
        self.on_moved()

    def visit(self, channel: int) -> None:
        """Go to a channel with none of the station's frames, until the next `tune`."""
        self._is_away = True
        self._back.cancel()
        self._answer.cancel()
        self._own.clear()
        self._radio.tune(channel)

    def ask(self) -> None:
        """Ask whether the mesh is on this channel. Each answer goes to `on_answer`."""
        self._broadcast(_QUESTION)

    def obey(self, order: Tune) -> Tuned:
        """Take an order, or a repeat of it, and say how far it has come."""
        begins_at = self._clock.time() + order.in_s
        if order.channel in CHANNELS and not (self._order and self._order.number == order.number):
            self._order, self._begins_at, self._counts = order, begins_at, {}
            self._steps = deque(self._plan(order))
            self._step.cancel()
        self._begins_at = min(self._begins_at, begins_at)  # each copy is late by its way here
        if self._steps:
            self._step.set(self._begins_at + self._steps[0][0] - self._clock.time())
            return Tuned(order.number)
        heard = sorted(self._counts)
        digits = "".join(f"{count:x}" for address in heard for count in self._counts[address])
        return Tuned(order.number, True, tuple(heard), digits)

    def _plan(self, order: Tune) -> list[tuple[float, Callable[[], None]]]:
        if not order.dwell_s:
            return [(0, functools.partial(self.move, order.channel))]
        if order.in_s < 0:  # the others are done, or have left without it
            return []
        steps: list[tuple[float, Callable[[], None]]] = []
        slot = (1 - 2 * _GUARD_SHARE) / SCAN_BEACONS
        for number, channel in enumerate(CHANNELS):
            steps.append((number * order.dwell_s, functools.partial(self.visit, channel)))
            for beacon in range(SCAN_BEACONS):
                share = number + _GUARD_SHARE + slot * (beacon + self._random.random())
                steps.append((share * order.dwell_s, functools.partial(self._beacon, channel)))
        return [*steps, (len(CHANNELS) * order.dwell_s, lambda: self.tune(self.channel))]

    def _take_step(self) -> None:
        _, step = self._steps.popleft()
        if self._steps:
            self._step.set(self._begins_at + self._steps[0][0] - self._clock.time())
        step()

    def _beacon(self, channel: int) -> None:
        if self._radio.channel == channel:  # some modules lack the outer channels
            self._broadcast((_SCAN + bytes([channel])).ljust(BEACON_BYTES))

    def _take_own(self, neighbour: int, payload: bytes) -> None:
        if payload == _QUESTION:
            if not (self._is_away or self._answer.is_set) and self.is_attached():
                self._answer.set(ANSWER_S * self._random.random())
        elif payload == _ANSWER:
            self._answer.cancel()  # one is enough
            self.on_answer(neighbour)
        elif self._is_away and payload.startswith(_SCAN + bytes([self._radio.channel])):
            self._count(neighbour)

    def _count(self, neighbour: int) -> None:
        if neighbour in self._counts or len(self._counts) < _MAX_NEIGHBOURS:
            counts = self._counts.setdefault(neighbour, bytearray(len(CHANNELS)))
            at = CHANNELS.index(self._radio.channel)
            counts[at] = min(counts[at] + 1, SCAN_BEACONS)

    def _broadcast(self, payload: bytes) -> None:
        self._own.append(payload)
        self._send_next()

    def _arrive(self) -> None:
        self._is_away = False
        self._send_next()

    def _send_next(self) -> None:
        frame: _Frame | None = None
        if self._is_sending:
            return
        if self._own:
            frame = EVERYONE, self._own.popleft(), lambda _: None
        elif not self._is_away:
            frame, self._held = self._held, None
        if frame:
            self._is_sending = True
            self._radio.send(frame[0], frame[1], functools.partial(self._sent, frame[2]))

    def _sent(self, on_done: Callable[[bool], None], acknowledged: bool) -> None:
        self._is_sending = False
        on_done(acknowledged)
        self._send_next()
