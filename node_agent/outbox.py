"""Samples on their way to the controller: kept until it has stored them, within a bound."""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from node_agent.clock import Alarm, Clock
from node_agent.protocol.limits import SAMPLE_OVERHEAD_BYTES
from node_agent.protocol.messages import Receipt, Sample, Samples, Trouble

BUFFER_BYTES = 4_000_000
_ENTRY_BYTES = 200  # what Python spends on a sample beside its text
_TROUBLES_PER_BATCH = 8
_SLOW_BATCH_BYTES = 5000
_OLDEST_PERIODS = 0.65  # a sample of this age waits for no others, and so arrives within a period


class _Entry(NamedTuple):
    series: int
    number: int
    taken_at: float
    value: str

    @property
    def size(self) -> int:
        return len(self.value) * (1 if self.value.isascii() else 4) + _ENTRY_BYTES


class Outbox:
    def __init__(
        self,
        clock: Clock,
        send: Callable[[Samples], None],
        boot: int,
        period_s: float,
        batch_bytes: int,
    ) -> None:
        self._clock = clock
        self._send = send
        self._boot = boot
        self.period_s = period_s
        self._batch_bytes = batch_bytes
        # Small batches mean a slow link, on which each is worth a longer wait.
        self._gather_periods = 0.4 if batch_bytes < _SLOW_BATCH_BYTES else 0.02
        self._waiting_text = 0
        self._waiting: dict[int, deque[_Entry]] = {}  # by task
        self._waiting_bytes: Counter[int] = Counter()
        self._troubles: dict[int, Trouble] = {}
        self._open: tuple[list[tuple[int, _Entry]], tuple[Trouble, ...]] | None = None
        self._batch = 0
        self._attempts = 0
        self._alarm = Alarm(clock, self.flush)

    @property
    def is_empty(self) -> bool:
        return not (self._waiting or self._troubles or self._open)

    def add(self, task: int, series: int, number: int, value: str) -> None:
        entry = _Entry(series, number, self._clock.time(), value)
        self._waiting.setdefault(task, deque()).append(entry)
        self._waiting_bytes[task] += entry.size
        self._waiting_text += len(value) + SAMPLE_OVERHEAD_BYTES
        while self._waiting_bytes.total() > BUFFER_BYTES:
            # The task that has most to say loses its oldest, so a quiet neighbour loses nothing.
            ((loudest, _),) = self._waiting_bytes.most_common(1)
            self._take(loudest)
            self.note(Trouble(loudest, lost=1))
        self._flush_soon()

    def note(self, new: Trouble) -> None:
        old = self._troubles.get(new.task, Trouble(new.task))
        self._troubles[new.task] = replace(
            new,
            dropped=old.dropped + new.dropped,
            lost=old.lost + new.lost,
            error=new.error or old.error,
        )
        self._flush_soon()

    def confirm(self, receipt: Receipt) -> None:
        if self._open and (receipt.boot, receipt.batch) == (self._boot, self._batch):
            self._open = None
            self._alarm.cancel()
            if not self.is_empty:
                self._flush_soon()

    def flush(self) -> None:
        """Send the open batch, or the next one."""
        if self.is_empty:
            return
        entries, troubles = self._open = self._open or self._next_batch()
        self._attempts += 1
        self._alarm.set(self.period_s * min(self._attempts / 4, 1))
        now = self._clock.time()
        samples = tuple(
            Sample(task, entry.series, entry.number, round(now - entry.taken_at, 3), entry.value)
            for task, entry in entries
        )
        self._send(Samples(self._boot, self._batch, samples, troubles))

    def close(self) -> None:
        self._alarm.cancel()

    def _flush_soon(self) -> None:
        """A batch costs a receipt, so one that is not full waits a little for more."""
        if self._open is None and self._waiting_text >= self._batch_bytes:
            self._alarm.set(0)
        elif not self._alarm.is_set:
            now = self._clock.time()
            oldest_at = min((queue[0].taken_at for queue in self._waiting.values()), default=now)
            left_s = max(oldest_at + _OLDEST_PERIODS * self.period_s - now, 0)
            self._alarm.set(min(self._gather_periods * self.period_s, left_s))

    def _next_batch(self) -> tuple[list[tuple[int, _Entry]], tuple[Trouble, ...]]:
        self._batch += 1
        self._attempts = 0
        entries, size = [], 0
        while self._waiting and size < self._batch_bytes:
            task = next(iter(self._waiting))
            entries.append((task, self._take(task)))
            size += len(entries[-1][1].value) + SAMPLE_OVERHEAD_BYTES
            if task in self._waiting:  # to the back of the queue: tasks take turns
                self._waiting[task] = self._waiting.pop(task)
        entries.sort(key=lambda entry: entry[0])  # like beside like packs smaller
        tasks = list(self._troubles)[:_TROUBLES_PER_BATCH]
        return entries, tuple(self._troubles.pop(task) for task in tasks)

    def _take(self, task: int) -> _Entry:
        entry = self._waiting[task].popleft()
        self._waiting_bytes[task] -= entry.size
        self._waiting_text -= len(entry.value) + SAMPLE_OVERHEAD_BYTES
        if not self._waiting[task]:
            del self._waiting[task], self._waiting_bytes[task]
        return entry
