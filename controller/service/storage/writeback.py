"""Takes changes from memory to the disk, and tells those who wait for them.

A commit of SQLite writes whole pages, several for each table, and twice. So changes first go to
the redo file, in one small record for all that have gathered. They are *folded* into the database
only when they are many or old. A start plays the redo file, and so finds all that anyone was told.
"""

import heapq
import itertools
import math
from collections.abc import Callable

from controller.service.storage.disk import Disk, Done, Job, attempt
from controller.service.storage.redo import RedoFile
from controller.service.storage.reserve import Reserve
from controller.service.storage.script import Transaction
from controller.service.storage.working_copy import WorkingCopy
from node_agent.clock import Alarm

# The least time between syncs: for what nobody waits to read, and for what somebody does.
UNWATCHED_GAP_S, WATCHED_GAP_S = 0.8, 0.25
FOLD_EVERY_S = 600
_RETRY_WRITE_S, _RETRY_FOLD_S = 1, 30
_MOST_UNFOLDED_BYTES = 16_000_000
_UNDECIDED_SHARE = 0.75  # of the redo file while it cannot be emptied; the rest is for decisions


class Writeback:
    def __init__(self, copy: WorkingCopy, redo: RedoFile, reserve: Reserve, disk: Disk) -> None:
        # Each is a number of transactions: all of them, up to the last decision, and on disk.
        self.made = self.decided = self.stored = 0
        self._taken_up = 0  # by the latest write
        self.write_fault = ""  # why nothing reaches the disk
        self.fold_fault = ""  # why the redo file cannot be emptied
        self._copy, self._redo, self._reserve, self._disk = copy, redo, reserve, disk
        self._clock = disk.clock
        self._logged = len(copy.script.text)  # how much of the script is in the redo file
        self._unsynced: tuple[bytes, int] | None = None  # a commit's generation, and its `made`
        self._needs_checkpoint = self._is_closing = self._is_stopped = False
        self._busy_since: float | None = None
        self._gap_s = UNWATCHED_GAP_S
        self._written_at = self._write_after = self._fold_after = -math.inf
        self._fold_at = -math.inf  # so that a start leaves nothing to play
        self._waiting: list[tuple[int, int, Callable[[], None]]] = []  # a heap
        self._order = itertools.count()
        self._alarm = Alarm(self._clock, self.work)

    @property
    def busy_s(self) -> float:
        """How long the disk has been at its present job."""
        return 0 if self._busy_since is None else self._clock.time() - self._busy_since

    @property
    def is_behind(self) -> bool:
        """So much waits in memory for a fold that work which can wait should."""
        return self._copy.weight > 4 * self._redo.capacity

    def objection(self, transaction: Transaction) -> str:
        """Why this must not be taken on."""
        if self.write_fault:
            return self.write_fault
        if len(self._copy.script.text) > _MOST_UNFOLDED_BYTES * (1 + transaction.is_decision):
            return self.fold_fault or "the disk does not keep up"
        if self.fold_fault:
            room = self._redo.capacity * (1 if transaction.is_decision else _UNDECIDED_SHARE)
            unlogged = len(self._copy.script.text) - self._logged + transaction.most_bytes()
            if self._redo.used + unlogged > room:
                return self.fold_fault
        return ""

    def take(self, transaction: Transaction) -> None:
        self.made += 1
        if transaction.is_decision:
            self.decided = self.made
        self._fold_at = min(self._fold_at, self._clock.time() + FOLD_EVERY_S)
        self.hasten(transaction.gap_s)

    def hasten(self, gap_s: float) -> None:
        if self._taken_up < self.made:
            self._gap_s = min(self._gap_s, gap_s)
            self.work()

    def when_stored(self, count: int, callback: Callable[[], None]) -> None:
        """Calls back once so many transactions are on disk, which may be now."""
        if count <= self.stored:
            callback()
        else:
            heapq.heappush(self._waiting, (count, next(self._order), callback))

    def retry(self) -> None:
        """For when room has come free."""
        self._write_after = self._fold_after = -math.inf
        self.work()

    def fold_soon(self) -> None:
        self._fold_at = -math.inf
        self.work()

    def finish(self) -> None:
        """Stores all that can be. The disk must be blocking."""
        self._waiting.clear()
        self._gap_s = 0
        self.retry()
        self._is_closing, self._fold_at = True, -math.inf
        self.retry()
        self.stop()

    def stop(self) -> None:
        self._is_stopped = True
        self._alarm.cancel()

    def work(self) -> None:
        """Starts the next job that is due, or sets the alarm for it."""
        if self._busy_since is not None or self._is_stopped:
            return
        now, jobs = self._clock.time(), self._jobs()
        if due := next((start for at, start in jobs if at <= now + 1e-6), None):
            self._alarm.cancel()
            due()
        elif (next_at := min(at for at, _ in jobs)) < math.inf:
            self._alarm.set(next_at - now)

    def _jobs(self) -> list[tuple[float, Callable[[], None]]]:
        """Each with the time at which it is due, the most pressing first."""
        if self._unsynced:  # the redo file is still the only safe copy of the commit before
            return [(self._write_after, self._sync_commit)]
        has_news = len(self._copy.script.text) > self._logged
        append_at = self._written_at + self._gap_s if has_news else math.inf
        append = max(append_at, self._write_after), self._append
        if self._needs_checkpoint:
            return [(self._fold_after, self._checkpoint), append]
        is_heavy = max(self._copy.weight, self._redo.used) >= self._redo.capacity / 2
        fold_at = max(-math.inf if is_heavy else self._fold_at, self._fold_after)
        return [(fold_at, self._commit), append]

    def _run(self, job: Job, done: Done) -> None:
        def finished(cause: str) -> None:
            self._busy_since = None
            done(cause)
            self.work()

        self._busy_since = self._clock.time()
        self._disk.run(job, finished)

    def _append(self) -> None:
        text, count = bytes(self._copy.script.text[self._logged :]), self.made
        self._written_at, self._gap_s, self._taken_up = self._clock.time(), UNWATCHED_GAP_S, count

        def done(cause: str) -> None:
            self._logged += 0 if cause else len(text)
            self._note_write(cause, count)

        self._run(lambda: self._redo.append(text), done)

    def _commit(self) -> None:
        def commit() -> None:
            self._unsynced = self._copy.commit(is_last=self._is_closing), self.made
            self._logged, self._fold_at, self._taken_up = 0, math.inf, self.made

        if cause := attempt(commit):
            self._note_fold(cause)
        self.work()

    def _sync_commit(self) -> None:
        assert self._unsynced
        generation, count = self._unsynced

        def job() -> None:
            self._copy.sync()
            self._redo.restart(generation)

        def done(cause: str) -> None:
            if not cause:
                self._unsynced, self._needs_checkpoint = None, True
            self._note_write(cause, count)

        self._run(job, done)

    def _checkpoint(self) -> None:
        def done(cause: str) -> None:
            self._note_fold(cause)
            if cause:
                return
            # A backup is waited for, so that the write-ahead log keeps to one commit.
            if self._copy.is_checkpointed or self._copy.weight > self._redo.capacity:
                self._needs_checkpoint = False
                self._copy.follow_checkpoint()
            else:
                self._fold_after = self._clock.time() + _RETRY_WRITE_S

        self._run(self._copy.checkpoint, done)

    def _note_write(self, cause: str, count: int) -> None:
        self.write_fault = cause
        if cause:
            self._write_after = self._clock.time() + _RETRY_WRITE_S
            self._reserve.release()
            return
        self.stored = count
        while self._waiting and self._waiting[0][0] <= self.stored and not self._is_stopped:
            heapq.heappop(self._waiting)[2]()

    def _note_fold(self, cause: str) -> None:
        # The first try after the reserve has gone may well succeed.
        wait_s = _RETRY_FOLD_S if self.fold_fault else _RETRY_WRITE_S
        self.fold_fault = cause
        if cause:
            self._fold_after = self._clock.time() + wait_s
            self._reserve.release()
