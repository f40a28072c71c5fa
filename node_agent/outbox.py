"""Samples on their way to the controller: kept until it has stored them, within a bound."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from node_agent.clock import Alarm, Clock
from node_agent.protocol.messages import Receipt, Sample, Samples

BUFFER_BYTES = 4_000_000
BATCH_BYTES = 64_000
_ENTRY_BYTES = 200  # what Python spends on a sample beside its text


class _Entry(NamedTuple):
    task: int
    series: int
    number: int
    taken_at: float
    value: str

    @property
    def size(self) -> int:
        return len(self.value) + _ENTRY_BYTES


class Outbox:
    def __init__(
        self, clock: Clock, send: Callable[[Samples], None], boot: int, period_s: float
    ) -> None:
        self._clock = clock
        self._send = send
        self._boot = boot
        self._period_s = period_s
        self._waiting: deque[_Entry] = deque()
        self._waiting_bytes = 0
        self._in_flight: list[_Entry] = []
        self._batch = 0
        self._attempts = 0
        self._alarm = Alarm(clock, self.flush)

    @property
    def is_empty(self) -> bool:
        return not (self._waiting or self._in_flight)

    def add(self, task: int, series: int, number: int, value: str) -> None:
        entry = _Entry(task, series, number, self._clock.time(), value)
        self._waiting.append(entry)
        self._waiting_bytes += entry.size
        while self._waiting_bytes > BUFFER_BYTES:
            self._take()
        if not self._alarm.is_set:
            self._alarm.set(self._period_s / 50)  # lets a burst gather into one batch

    def confirm(self, receipt: Receipt) -> None:
        if self._in_flight and (receipt.boot, receipt.batch) == (self._boot, self._batch):
            self._in_flight = []
            self._alarm.cancel()
            self.flush()

    def flush(self) -> None:
        """Send the open batch, or the next one."""
        if self.is_empty:
            return
        if not self._in_flight:
            self._fill_batch()
        self._attempts += 1
        self._alarm.set(self._period_s * min(self._attempts / 4, 1))
        now = self._clock.time()
        samples = tuple(
            Sample(task, series, number, round(now - taken_at, 3), value)
            for task, series, number, taken_at, value in self._in_flight
        )
        self._send(Samples(self._boot, self._batch, samples))

    def close(self) -> None:
        self._alarm.cancel()

    def _fill_batch(self) -> None:
        self._batch += 1
        self._attempts = 0
        size = 0
        while self._waiting and size < BATCH_BYTES:
            self._in_flight.append(self._take())
            size += self._in_flight[-1].size

    def _take(self) -> _Entry:
        entry = self._waiting.popleft()
        self._waiting_bytes -= entry.size
        return entry
