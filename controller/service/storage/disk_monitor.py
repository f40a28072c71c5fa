"""Watches the disk's free space, and reports whatever keeps the controller from storing.

When the disk is *short*, whoever has filled it, only as much old output is deleted as makes room
for the new: a runaway system log would else cost the tenants all their data. When it is *full*, no
output and no new work is taken, and the reserve serves the remaining decisions.
"""

import functools
import math
from enum import StrEnum

from controller.events import EventLog
from controller.service.storage.database import Database
from controller.service.storage.disk import RefusedError, StoreError
from controller.views import DiskView

_MARGIN_SHARE, _MOST_MARGIN_BYTES = 0.2, 100_000_000  # of the disk, left free for the system
_SLOW_S, _STALLED_S = 0.9, 30
_ERROR_SHOWN_S = 70  # whatever failed is tried again sooner

log = EventLog(__name__)


class Condition(StrEnum):
    WELL = "well"
    SHORT = "short"
    FULL = "full"
    FAILING = "failing"


class DiskMonitor:
    """The disk's condition. As a context manager, it notes a StoreError and swallows it."""

    def __init__(self, database: Database) -> None:
        self.condition = Condition.WELL
        self.space = database.disk.space(database.path.parent)
        self.used_bytes = 0  # by the database
        self.lacking_bytes = 0  # that deleting output should free
        self.spare_pages = 0  # that the database should give back to the disk
        self._database = database
        database.on_error = self._note_write
        self._clock = database.disk.clock
        self._is_full = False
        self._ceiling_bytes: int | None = None  # for the database, while the disk is short
        self._pages, self._counted_commit = (0, 0), -1
        self._error, self._error_at = "", -math.inf
        self.review()

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> bool:
        if not isinstance(error, StoreError):
            return False
        self.note(error)
        return True

    def view(self) -> DiskView:
        trouble = self.fault
        if not trouble and self._database.busy_s > _SLOW_S:
            trouble = f"the disk is slow: a write has taken {self._database.busy_s:.0f} s so far"
        if self._database.stored < self._database.decided:
            trouble = "; ".join(filter(None, [trouble, "the latest decisions are not on disk yet"]))
        return DiskView(free_bytes=self.space.free, used_bytes=self.used_bytes, trouble=trouble)

    @property
    def fault(self) -> str:
        """Why not all that should be stored is, in words that name no path."""
        return self._diagnosis()[1]

    @property
    def takes_more(self) -> bool:
        return not (self._database.commit_fault or self._database.checkpoint_fault or self._is_full)

    def require(self) -> None:
        """Raises unless new work can be taken on."""
        if not self.takes_more:
            raise RefusedError(self._database.complaint("write", self.fault))

    def note(self, error: StoreError) -> None:
        """Reports an error that no caller is told of."""
        if self.takes_more or not isinstance(error, RefusedError):
            self._error = str(error).removeprefix(f"{self._database.path}: ")
            self._error_at = self._clock.time()
            self._announce()

    def review(self) -> None:
        with self, self._database.explained("measure"):
            self._measure()
        self._announce()

    def _note_write(self, cause: str) -> None:
        self.review()
        if not self._is_full:  # which is reported as such, and ends as soon as there is space
            self.note(StoreError(self._database.complaint("write", cause)))

    def _measure(self) -> None:
        database = self._database
        self.space = space = database.disk.space(database.path.parent)
        page_bytes, can_shrink = self._format
        if self._counted_commit != database.stored:
            self._pages = self._pragma("page_count"), self._pragma("freelist_count")
            self._counted_commit = database.stored
        pages, unused = self._pages
        self.used_bytes = page_bytes * (pages - unused)
        unwritten = max(page_bytes * pages - database.path.stat().st_size, 0)
        free = space.free - database.reserve.missing_bytes - unwritten
        margin = max(min(_MARGIN_SHARE * space.total, _MOST_MARGIN_BYTES), 3 * space.share)
        to_grow = max(free - int(margin), 0) + page_bytes * unused
        spare = unused - space.share // page_bytes
        self.spare_pages = max(spare, 0) if can_shrink and free < margin else 0
        # Each ends only well clear of where it began, so that it is not said over and over.
        if to_grow >= 2 * space.share:
            self._ceiling_bytes = None
        elif to_grow < space.share // 2 and self._ceiling_bytes is None:
            # Fixed from here on, or each burst would leave the file a little larger.
            self._ceiling_bytes = self.used_bytes + to_grow - space.share // 2
        self._is_full = free < (1 + self._is_full) * space.share
        self.lacking_bytes = 0
        if self._ceiling_bytes is not None and not self._is_full:
            self.lacking_bytes = max(self.used_bytes - self._ceiling_bytes, 0)
        if self.takes_more:
            database.reserve.refill()

    @functools.cached_property
    def _format(self) -> tuple[int, bool]:
        """The page size, and whether the file can shrink. Neither ever changes."""
        return self._pragma("page_size"), bool(self._pragma("auto_vacuum"))

    def _pragma(self, name: str) -> int:
        return int(self._database.query(f"PRAGMA {name}")[0][0])

    def _diagnosis(self) -> tuple[Condition, str]:
        waits = "new requests are refused, and nodes keep their output"
        if cause := self._database.commit_fault:
            return Condition.FAILING, f"the disk takes no writes ({cause}): {waits}"
        if self._is_full:
            return Condition.FULL, f"the disk is full: {waits} until there is room"
        if cause := self._database.checkpoint_fault:
            return Condition.FAILING, f"the database cannot be saved ({cause}): {waits}"
        if self._database.busy_s > _STALLED_S:
            return Condition.FAILING, f"the disk has not ended a write in {_STALLED_S} s"
        if self._clock.time() - self._error_at < _ERROR_SHOWN_S:
            return Condition.FAILING, self._error
        if self._ceiling_bytes is not None:
            return Condition.SHORT, (
                "the disk is nearly full: the oldest output is deleted to store the new; "
                "make room, or lower --retention-mb"
            )
        return Condition.WELL, ""

    def _announce(self) -> None:
        before, (self.condition, reason) = self.condition, self._diagnosis()
        free_mb = round(self.space.free / 1e6, 1)
        if self.condition is before:
            return
        if reason:
            log.warning("store.failed", condition=self.condition, reason=reason, free_mb=free_mb)
        else:
            log.info("store.recovered", free_mb=free_mb)
