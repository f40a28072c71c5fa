"""A lane limits one task's output to its rate, and exists until all of it has been delivered.

Samples have priority. The log and then the files get the rate that samples leave, so a picture
never displaces a sample. The log always gets at least 10% of the rate, so that it can explain a
flood of samples.
"""

import hashlib
import math
from collections import deque
from collections.abc import Callable
from typing import Protocol

from node_agent.clock import Alarm, Clock
from node_agent.output.bucket import Bucket
from node_agent.output.entries import ERRORS, NOTE, SAMPLE, Entry, PendingFile
from node_agent.protocol.limits import LABEL_OVERHEAD_BYTES, MAX_LINE_BYTES, PART_OVERHEAD_BYTES
from node_agent.protocol.messages import Trouble

LOG_BURST_BYTES = 2000  # a traceback goes at once, at any rate
LOG_QUEUE_BYTES = 8000
FILE_QUEUE_BYTES, FILE_QUEUE = 8_000_000, 1000
GRACE_S = 60  # after a lease's end, in which its log and files may still use its rate
_LOG_SHARE = 0.1
_MIN_PART_BYTES = 512  # smaller ones would be mostly headers
_TICK_S = 0.25
_NOTE_EVERY_S = 300
_LONG_WAIT_S = 30
_NAMES_LISTED = 5


class Queue(Protocol):
    """The outbox, as a lane sees it: takes the output that has passed the rate limit."""

    def add(self, entry: Entry) -> None: ...

    def note(self, new: Trouble) -> None: ...

    def flush_soon(self) -> None: ...

    def has_room_for_file(self, size: int) -> bool: ...


class Lane:
    def __init__(self, clock: Clock, task: int, queue: Queue, series: int) -> None:
        """`series` is a random id that keeps this lane's numbers apart from earlier lanes'."""
        self.task = task
        self.bucket = Bucket(clock)
        self.is_open = False  # its task is on the node
        self.has_full_output = True  # the controller takes logs, files and bytes
        self.files: deque[PendingFile] = deque()  # until acknowledged
        self.lines: deque[Entry] = deque()  # that wait for the rate
        self._clock = clock
        self._queue = queue
        self._series, self._next_file = series, series << 24
        self._next_note = self._next_line = 0
        self._noted_at: dict[str, float] = {}
        self._line_bytes = 0
        self._log_credit, self._file_credit = float(LOG_BURST_BYTES), 0.0
        self._paced_at = clock.time()
        self._alarm = Alarm(clock, self.pace)

    def open(self, rate_bps: float, *, has_full_output: bool) -> None:
        self.is_open, self.has_full_output = True, has_full_output
        self.bucket.set_rate(rate_bps)
        self.pace()

    def close(self) -> None:
        self._alarm.cancel()

    def add_sample(self, series: int, number: int, value: str | bytes) -> None:
        if self.has_full_output or isinstance(value, str):
            self._queue.add(Entry(self.task, SAMPLE, series, number, value, self._clock.time()))
        else:
            self.report(Trouble(self.task, dropped=1))

    def report(self, trouble: Trouble) -> None:
        self._queue.note(trouble)

    def note(self, text: str) -> None:
        """Adds a line to the log outside the rate. Not for what a program can cause at will."""
        if self.has_full_output:
            self._next_note += 1
            where, now = (self.task, NOTE, self._series, self._next_note), self._clock.time()
            self._queue.add(Entry(*where, text[:MAX_LINE_BYTES], now))

    def note_throttled(self, topic: str, text: str) -> None:
        """Adds a note that a program can cause, at most once in five minutes for each topic."""
        if self._clock.time() - self._noted_at.get(topic, -math.inf) >= _NOTE_EVERY_S:
            self._noted_at[topic] = self._clock.time()
            self.note(text)

    def add_lines(self, texts: list[str], skipped: int = 0, kind: int = ERRORS) -> None:
        if not self.has_full_output:
            return
        self.pace()
        self._next_line += skipped
        for text in texts:
            self._next_line += 1
            # Notes overtake these lines, so they have their own series. A gap in it shows a loss.
            where = self.task, kind, self._series + 1, self._next_line
            self.lines.append(line := Entry(*where, text, self._clock.time()))
            self._line_bytes += line.sent_bytes
        self.pace()
        self._trim_lines(LOG_QUEUE_BYTES, skipped)

    def add_file(self, name: str, size: int, read: Callable[[], bytes]) -> None:
        waiting = sum(len(file.data) for file in self.files)
        if not self.has_full_output:
            self.report(Trouble(self.task, error="files need a newer controller and bridge"))
        elif waiting + size > FILE_QUEUE_BYTES or len(self.files) >= FILE_QUEUE:
            self.lose_file(name, f"{len(self.files):,} files of {waiting:,} bytes still wait")
        elif not self._queue.has_room_for_file(size):
            self.lose_file(name, "the host has no room for more files that wait")
        else:
            self.pace()  # this file gets no credit from before it came
            data, now = read(), self._clock.time()
            digest = hashlib.sha256(data).hexdigest()
            self._next_file += 1
            self.files.append(PendingFile(self.task, self._next_file, name, digest, data, now))
            self.pace()
            self._warn_of_long_wait(name)

    def lose_file(self, name: str, why: str) -> None:
        self.report(Trouble(self.task, lost_files=1))
        self.add_lines([f"the file {name!r:.300} was dropped: {why}"], kind=NOTE)

    def finish(self, remaining_s: float) -> None:
        """Drops what the rate cannot cover by the lease's end. Called when the task is removed."""
        self.pace()
        self.is_open = False
        budget = self.bucket.bytes_per_s * (remaining_s + GRACE_S)
        self._trim_lines(budget)
        budget += self._file_credit - self._line_bytes
        late = []
        for file in self._unpaid():
            if (cost := _cost(file, len(file.data))) <= budget:
                budget -= cost
            else:
                late.append(file)
                self.files.remove(file)
        if late:
            self.report(Trouble(self.task, lost_files=len(late)))
            names = ", ".join(f"{file.name!r:.150}" for file in late[:_NAMES_LISTED])
            names += f" and {more:,} more" if (more := len(late) - _NAMES_LISTED) > 0 else ""
            self.note(f"dropped, since rate_bps does not cover them by the lease's end: {names}")

    def pace(self) -> None:
        """Shares the unused rate between the log and the files, and releases what it covers."""
        now, overflow, unpaid = self._clock.time(), self.bucket.take_overflow(), self._unpaid()
        guaranteed = _LOG_SHARE * self.bucket.bytes_per_s * (now - self._paced_at)
        for_log = min(max(overflow / 2 if unpaid else overflow, guaranteed), self._log_debt())
        self.bucket.spend(max(for_log - overflow, 0))
        self._paced_at = now
        self._log_credit += for_log
        while self.lines and self._log_credit > 0:
            self._queue.add(line := self.lines.popleft())
            self._line_bytes -= line.sent_bytes
            self._log_credit -= line.sent_bytes
        self._file_credit = self._file_credit + max(overflow - for_log, 0) if unpaid else 0
        is_settled = all(map(self._pay, unpaid)) and not self._log_debt()
        if self.bucket.bytes_per_s and not is_settled and not self._alarm.is_set:
            self._alarm.set(_TICK_S)

    def _warn_of_long_wait(self, name: str) -> None:
        owed, rate = sum(_cost(e, len(e.data)) for e in self._unpaid()), self.bucket.bytes_per_s
        if owed > _LONG_WAIT_S * rate:
            wait = f"at least {owed / rate:,.0f} s at this rate_bps" if rate else "a rate_bps"
            ahead = (
                f", as it is the last of {count:,} that wait"
                if (count := len(self._unpaid())) > 1
                else ""
            )
            self.note_throttled("files", f"the file {name!r:.300} needs {wait}{ahead}")

    def _pay(self, file: PendingFile) -> bool:
        """Spends credit on a file. Returns whether all of it may now be sent."""
        end = max(file.paid, 0) + int(self._file_credit) - PART_OVERHEAD_BYTES
        if _cost(file, len(file.data)) <= self._file_credit:
            end = len(file.data)
        elif not max(file.paid, 0) + _MIN_PART_BYTES <= end < len(file.data):
            return False
        self._file_credit -= _cost(file, end)
        file.paid = end
        self._queue.flush_soon()
        return file.is_paid

    def _unpaid(self) -> list[PendingFile]:
        return [file for file in self.files if not file.is_paid]

    def _log_debt(self) -> float:
        wanted = LOG_BURST_BYTES * self.is_open + self._line_bytes
        return max(wanted - self._log_credit, 0)

    def _trim_lines(self, max_bytes: float, lost: int = 0) -> None:
        while self._line_bytes > max_bytes:
            self._line_bytes -= self.lines.popleft().sent_bytes
            lost += 1
        if lost:
            self.report(Trouble(self.task, lost_lines=lost))


def _cost(file: PendingFile, end: int) -> int:
    """The credit, in bytes, that is needed to send the file up to offset `end`."""
    label = LABEL_OVERHEAD_BYTES + len(file.name.encode()) if end == len(file.data) else 0
    return end - max(file.paid, 0) + PART_OVERHEAD_BYTES + label
