"""One task's output, held to its rate. It lasts until all of that has been delivered.

Samples come first. The log and then the files get what they leave, so that a picture never costs
a sample. The log is sure of a tenth, or a flood of samples would hide its own cause.
"""

import hashlib
import math
from collections import deque
from collections.abc import Callable
from typing import Protocol

from node_agent.clock import Alarm, Clock
from node_agent.output.bucket import Bucket
from node_agent.output.entries import ERRORS, NOTE, SAMPLE, Entry, Parcel
from node_agent.protocol.limits import MAX_LINE_BYTES
from node_agent.protocol.messages import Trouble

LOG_BURST_BYTES = 2000  # a traceback goes at once, at any rate
LOG_QUEUE_BYTES = 8000
FILE_QUEUE_BYTES, FILE_QUEUE = 8_000_000, 1000
GRACE_S = 60  # after a lease's end, in which its log and files may still use its rate
_LOG_SHARE = 0.1
_LEAST_PART_BYTES = 512  # smaller ones would be mostly headers
_PART_OVERHEAD_BYTES, _LABEL_BYTES = 16, 48
_TICK_S = 0.25
_REMARK_EVERY_S = 300
_LONG_WAIT_S = 30


class Queue(Protocol):
    """Takes what the rate has covered."""

    def add(self, entry: Entry) -> None: ...

    def note(self, new: Trouble) -> None: ...

    def flush_soon(self) -> None: ...

    def has_room_for_file(self, size: int) -> bool: ...


class Lane:
    def __init__(self, clock: Clock, task: int, queue: Queue, series: int) -> None:
        """`series` is random, to keep its numbers apart from those of the task's other lanes."""
        self.task = task
        self.bucket = Bucket(clock)
        self.is_open = False  # its task is on the node
        self.is_rich = True  # the controller takes logs, files and bytes
        self.parcels: deque[Parcel] = deque()  # until confirmed
        self.lines: deque[Entry] = deque()  # that wait for the rate
        self._clock = clock
        self._queue = queue
        self._series, self._next_file = series, series << 24
        self._next_note = self._next_line = 0
        self._remarked_at: dict[str, float] = {}
        self._line_bytes = 0
        self._log_credit, self._file_credit = float(LOG_BURST_BYTES), 0.0
        self._paced_at = clock.time()
        self._alarm = Alarm(clock, self.pace)

    def open(self, rate_bps: float, *, is_rich: bool) -> None:
        self.is_open, self.is_rich = True, is_rich
        self.bucket.set_rate(rate_bps)
        self.pace()

    def close(self) -> None:
        self._alarm.cancel()

    def add_sample(self, series: int, number: int, value: str | bytes) -> None:
        if self.is_rich or isinstance(value, str):
            self._queue.add(Entry(self.task, SAMPLE, series, number, value, self._clock.time()))
        else:
            self.report(Trouble(self.task, dropped=1))

    def report(self, trouble: Trouble) -> None:
        self._queue.note(trouble)

    def note(self, text: str) -> None:
        """Free of charge, so only for what a program cannot cause at will."""
        if self.is_rich:
            self._next_note += 1
            where, now = (self.task, NOTE, self._series, self._next_note), self._clock.time()
            self._queue.add(Entry(*where, text[:MAX_LINE_BYTES], now))

    def remark(self, topic: str, text: str) -> None:
        """A note that a program can cause, and so only once in a while."""
        if self._clock.time() - self._remarked_at.get(topic, -math.inf) >= _REMARK_EVERY_S:
            self._remarked_at[topic] = self._clock.time()
            self.note(text)

    def add_lines(self, texts: list[str], skipped: int = 0, kind: int = ERRORS) -> None:
        if not self.is_rich:
            return
        self.pace()
        self._next_line += skipped
        for text in texts:
            self._next_line += 1
            # They wait while notes pass, so they count apart. A gap then shows what was left out.
            where = self.task, kind, self._series + 1, self._next_line
            self.lines.append(line := Entry(*where, text, self._clock.time()))
            self._line_bytes += line.sent_bytes
        self.pace()
        self._trim_lines(LOG_QUEUE_BYTES, skipped)

    def add_file(self, name: str, size: int, read: Callable[[], bytes]) -> None:
        waiting = sum(len(parcel.data) for parcel in self.parcels)
        if not self.is_rich:
            self.report(Trouble(self.task, error="files need a newer controller and bridge"))
        elif waiting + size > FILE_QUEUE_BYTES or len(self.parcels) >= FILE_QUEUE:
            self.lose_file(name, f"{len(self.parcels):,} files of {waiting:,} bytes still wait")
        elif not self._queue.has_room_for_file(size):
            self.lose_file(name, "the host has no room for more files that wait")
        else:
            self.pace()  # what has spilt so far is not this file's
            data, now = read(), self._clock.time()
            digest = hashlib.sha256(data).hexdigest()
            self._next_file += 1
            self.parcels.append(Parcel(self.task, self._next_file, name, digest, data, now))
            self.pace()
            self._foretell(name)

    def lose_file(self, name: str, why: str) -> None:
        self.report(Trouble(self.task, lost_files=1))
        self.add_lines([f"the file {name!r:.300} was dropped: {why}"], kind=NOTE)

    def wind_up(self, remaining_s: float) -> None:
        """The task is gone. What the rate cannot cover in the lease's remaining time is lost."""
        self.pace()
        self.is_open = False
        budget = self.bucket.bytes_per_s * (remaining_s + GRACE_S)
        self._trim_lines(budget)
        budget += self._file_credit - self._line_bytes
        late = []
        for parcel in self._unpaid():
            if (cost := _cost(parcel, len(parcel.data))) <= budget:
                budget -= cost
            else:
                late.append(parcel)
                self.parcels.remove(parcel)
        if late:
            self.report(Trouble(self.task, lost_files=len(late)))
            names = ", ".join(repr(parcel.name) for parcel in late)
            self.note(f"dropped, since rate_bps does not cover them by the lease's end: {names}")

    def pace(self) -> None:
        now, spilt, unpaid = self._clock.time(), self.bucket.take_spilt(), self._unpaid()
        assured = _LOG_SHARE * self.bucket.bytes_per_s * (now - self._paced_at)
        for_log = min(max(spilt / 2 if unpaid else spilt, assured), self._log_debt())
        self.bucket.spend(max(for_log - spilt, 0))
        self._paced_at = now
        self._log_credit += for_log
        while self.lines and self._log_credit > 0:
            self._queue.add(line := self.lines.popleft())
            self._line_bytes -= line.sent_bytes
            self._log_credit -= line.sent_bytes
        self._file_credit = self._file_credit + max(spilt - for_log, 0) if unpaid else 0
        is_settled = all(map(self._pay, unpaid)) and not self._log_debt()
        if self.bucket.bytes_per_s and not is_settled and not self._alarm.is_set:
            self._alarm.set(_TICK_S)

    def _foretell(self, name: str) -> None:
        owed, rate = sum(_cost(e, len(e.data)) for e in self._unpaid()), self.bucket.bytes_per_s
        if owed > _LONG_WAIT_S * rate:
            wait = f"at least {owed / rate:,.0f} s at this rate_bps" if rate else "a rate_bps"
            self.remark("files", f"the file {name!r:.300} needs {wait}")

    def _pay(self, parcel: Parcel) -> bool:
        """Returns whether all of it may now go."""
        end = max(parcel.paid, 0) + int(self._file_credit) - _PART_OVERHEAD_BYTES
        if _cost(parcel, len(parcel.data)) <= self._file_credit:
            end = len(parcel.data)
        elif not max(parcel.paid, 0) + _LEAST_PART_BYTES <= end < len(parcel.data):
            return False
        self._file_credit -= _cost(parcel, end)
        parcel.paid = end
        self._queue.flush_soon()
        return parcel.is_paid

    def _unpaid(self) -> list[Parcel]:
        return [parcel for parcel in self.parcels if not parcel.is_paid]

    def _log_debt(self) -> float:
        wanted = LOG_BURST_BYTES * self.is_open + self._line_bytes
        return max(wanted - self._log_credit, 0)

    def _trim_lines(self, most_bytes: float, lost: int = 0) -> None:
        while self._line_bytes > most_bytes:
            self._line_bytes -= self.lines.popleft().sent_bytes
            lost += 1
        if lost:
            self.report(Trouble(self.task, lost_lines=lost))


def _cost(parcel: Parcel, end: int) -> int:
    """Of going on to `end`."""
    label = _LABEL_BYTES + len(parcel.name.encode()) if end == len(parcel.data) else 0
    return end - max(parcel.paid, 0) + _PART_OVERHEAD_BYTES + label
