"""Output on its way to the controller: sent in batches, and kept until it has been stored."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from node_agent.clock import Alarm, Clock
from node_agent.output.backlog import Backlog
from node_agent.output.entries import SAMPLE, Entry, Parcel
from node_agent.output.lane import Lane
from node_agent.protocol.messages import Receipt, Samples, Trouble

FILES_BYTES = 16_000_000  # that wait, of all tasks
_TROUBLES_PER_BATCH = 8
_LABEL_BYTES = 100
_SLOW_BATCH_BYTES = 5000
_OLDEST_PERIODS = 0.65  # a sample of this age waits for no others, and so arrives within a period


class Batch(NamedTuple):
    boot: int
    number: int
    troubles: tuple[Trouble, ...]
    entries: tuple[Entry, ...] = ()
    parts: tuple[tuple[Parcel, int], ...] = ()  # each with its end


class Outbox:
    def __init__(
        self,
        clock: Clock,
        send: Callable[[Samples], None],
        fresh_id: Callable[[], int],
        boot: int,
        period_s: float,
        batch_bytes: int,
    ) -> None:
        self.period_s = period_s
        self.lanes: dict[int, Lane] = {}
        self.troubles: dict[int, Trouble] = {}
        self.open: Batch | None = None
        self.zero_ms = 0  # as the latest receipt told it
        self.on_delivered: Callable[[], None] = lambda: None  # all of a task that is gone
        self._clock = clock
        self._started_at = clock.time() - 0.001  # 0 stands for no clock
        self._send = send
        self._fresh_id = fresh_id
        self.boot = boot
        self._batch_bytes = batch_bytes
        # Small batches mean a slow link, on which each is worth a longer wait.
        self._gather_periods = 0.4 if batch_bytes < _SLOW_BATCH_BYTES else 0.02
        self._backlog = Backlog()
        self._batches = 0
        self._attempts = 0
        self._alarm = Alarm(clock, self.flush)

    @property
    def is_empty(self) -> bool:
        return not self.tasks()

    @property
    def granted_bps(self) -> float:
        owing = self.tasks()
        lanes = (lane for lane in self.lanes.values() if lane.is_open or lane.task in owing)
        return sum(8 * lane.bucket.bytes_per_s for lane in lanes)

    def clock_ms(self, at: float | None = None) -> int:
        return round(1000 * ((self._clock.time() if at is None else at) - self._started_at))

    def lane(self, task: int) -> Lane:
        owing = self.tasks()
        for lane in list(self.lanes.values()):
            if not (lane.is_open or lane.task in owing):
                self.lanes.pop(lane.task).close()
        if task not in self.lanes:
            self.lanes[task] = Lane(self._clock, task, self, self._fresh_id())
        return self.lanes[task]

    def tasks(self) -> set[int]:
        """Those of which anything is still here."""
        found = self._backlog.by_task.keys() | self.troubles.keys()
        found.update(task for task, lane in self.lanes.items() if lane.lines or lane.parcels)
        if self.open:
            found.update(each.task for each in self.open.entries)
            found.update(each.task for each in self.open.troubles)
        return found

    def entries(self) -> Iterator[Entry]:
        yield from self.open.entries if self.open else ()
        yield from self._backlog
        yield from (line for lane in self.lanes.values() for line in lane.lines)

    def parcels(self) -> Iterator[Parcel]:
        return (parcel for lane in self.lanes.values() for parcel in lane.parcels)

    def has_room_for_file(self, size: int) -> bool:
        return sum(len(parcel.data) for parcel in self.parcels()) + size <= FILES_BYTES

    def add(self, entry: Entry) -> None:
        for lost in self._backlog.add(entry):
            is_sample = lost.kind == SAMPLE
            self.note(Trouble(lost.task, lost=int(is_sample), lost_lines=int(not is_sample)))
        self.flush_soon()

    def note(self, new: Trouble) -> None:
        old = self.troubles.get(new.task, Trouble(new.task))
        self.troubles[new.task] = Trouble(
            new.task,
            old.dropped + new.dropped,
            old.lost + new.lost,
            new.error or old.error,
            old.lost_files + new.lost_files,
            old.lost_lines + new.lost_lines,
            old.cuts + new.cuts,
            new.done or old.done,
        )
        self.flush_soon()

    def confirm(self, receipt: Receipt) -> None:
        batch = self.open
        if batch is None or (receipt.boot, receipt.batch) != (batch.boot, batch.number):
            return
        if receipt.zero_ms and batch.boot == self.boot:
            self.zero_ms = receipt.zero_ms
        owing = self.tasks()
        self.open = None
        self._alarm.cancel()
        for parcel, end in batch.parts:
            parcel.confirmed = end
            if end == len(parcel.data):
                self.lanes[parcel.task].parcels.remove(parcel)
        if self._has_more():
            self.flush_soon()
        staying = {task for task, lane in self.lanes.items() if lane.is_open}
        if owing - self.tasks() - staying:
            self.on_delivered()

    def flush(self) -> None:
        """Send the open batch, or the next one."""
        if not (self.open or self._has_more()):
            return
        batch = self.open = self.open or self._next_batch()
        self._attempts += 1
        self._alarm.set(self.period_s * min(self._attempts / 4, 1))
        now = self._clock.time()
        self._send(
            Samples(
                batch.boot,
                batch.number,
                tuple(each.as_sample(now) for each in batch.entries if each.kind == SAMPLE),
                batch.troubles,
                self.clock_ms(now),
                tuple(each.as_line(now) for each in batch.entries if each.kind != SAMPLE),
                tuple(parcel.part(end, now) for parcel, end in batch.parts),
            )
        )

    def flush_soon(self) -> None:
        """A batch costs a receipt, so one that is not full waits a little for more."""
        if self.open is None and self._is_full():
            self._alarm.set(0)
        elif not self._alarm.is_set:
            now = self._clock.time()
            left_s = max(self._backlog.oldest_at(now) + _OLDEST_PERIODS * self.period_s - now, 0)
            self._alarm.set(min(self._gather_periods * self.period_s, left_s))

    def close(self) -> None:
        self._alarm.cancel()
        for lane in self.lanes.values():
            lane.close()

    def _due(self) -> list[Parcel]:
        return [parcel for parcel in self.parcels() if parcel.is_due]

    def _has_more(self) -> bool:
        return bool(self._backlog.by_task or self.troubles or self._due())

    def _is_full(self) -> bool:
        of_files = sum(parcel.paid - parcel.confirmed for parcel in self._due())
        return self._backlog.sent_bytes + of_files >= self._batch_bytes

    def _next_batch(self) -> Batch:
        self._batches += 1
        self._attempts = 0
        entries = tuple(self._backlog.take(self._batch_bytes))
        # Files are sure of a quarter, or a neighbour's backlog of samples would halt them.
        room = max(self._batch_bytes - sum(e.sent_bytes for e in entries), self._batch_bytes // 4)
        parts = []
        for parcel in self._due():
            if room > 0:
                parts.append((parcel, end := min(parcel.paid, parcel.confirmed + room)))
                room -= end - parcel.confirmed + _LABEL_BYTES
        if parts:  # tasks take turns
            self.lanes[parts[0][0].task] = self.lanes.pop(parts[0][0].task)
        tasks = list(self.troubles)[:_TROUBLES_PER_BATCH]
        troubles = tuple(self.troubles.pop(task) for task in tasks)
        return Batch(self.boot, self._batches, troubles, entries, tuple(parts))
