"""Watches the room on the disk, and says whatever keeps the controller from storing.

When the disk is *short*, whoever has filled it, only as much old output is deleted as makes room
for the new: a runaway system log would else cost the tenants all their data. When it is *full*, no
output and no new work is taken, and the redo file and the reserve serve the rest.
"""

import functools
import math
from enum import StrEnum

from controller.events import EventLog
from controller.model.disk_view import DiskView
from controller.service.storage.database import Database
from controller.service.storage.failures import RefusedError, StoreError

_MARGIN_SHARE, _MOST_MARGIN_BYTES = 0.2, 100_000_000  # of the disk, left free for the system
_SLOW_S, _STALLED_S = 0.9, 30
_ERROR_SHOWN_S = 70  # whatever failed is tried again sooner

log = EventLog(__name__)


class Condition(StrEnum):
    WELL = "well"
    SHORT = "short"
    FULL = "full"
    FAILING = "failing"


class Tolerating:
    """Notes a StoreError within it, and goes on. No generator, since a tick enters it often."""

    def __init__(self, room: "Room") -> None:
        self._room = room

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> bool:
        if isinstance(error, StoreError):
            self._room.note(error)
        return isinstance(error, StoreError)


class Room:
    def __init__(self, database: Database) -> None:
        self.condition = Condition.WELL
        self.space = database.disk.space(database.path.parent)
        self.lacking_bytes = 0  # that deleting output should free
        self.spare_pages = 0  # that the database should give back to the disk
        self._database, self._writeback = database, database.writeback
        self._clock = database.disk.clock
        self._is_full = False
        self._ceiling_bytes: int | None = None  # for the database, while the disk is short
        self._used_bytes = 0
        self._error, self._error_at = "", -math.inf
        self.review()

    def view(self) -> DiskView:
        trouble = self.fault
        if not trouble and self._writeback.busy_s > _SLOW_S:
            trouble = f"the disk is slow: a write has taken {self._writeback.busy_s:.0f} s so far"
        if self._writeback.stored < self._writeback.decided:
            trouble = "; ".join(filter(None, [trouble, "the latest decisions are not on disk yet"]))
        return DiskView(free_bytes=self.space.free, used_bytes=self._used_bytes, trouble=trouble)

    @property
    def fault(self) -> str:
        """Why not all that should be stored is, in words that name no path."""
        return self._diagnosis()[1]

    @property
    def may_prune(self) -> bool:
        """Deleting takes room and memory too, until it has been folded."""
        return not (self._has_fault or self._writeback.is_behind)

    @property
    def takes_more(self) -> bool:
        return not (self._has_fault or self._is_full)

    @property
    def _has_fault(self) -> bool:
        return bool(self._writeback.fold_fault or self._writeback.write_fault)

    def require(self) -> None:
        """Before new work or output is taken on."""
        if not self.takes_more:
            raise RefusedError(f"{self._database.path}: cannot write the database: {self.fault}")

    def note(self, error: StoreError) -> None:
        """For one that nobody else is told of."""
        if self.takes_more or not isinstance(error, RefusedError):
            self._error = str(error).removeprefix(f"{self._database.path}: ")
            self._error_at = self._clock.time()
            self._announce()

    def review(self) -> None:
        with Tolerating(self), self._database.explained("measure"):
            self._measure()
        self._announce()

    def _measure(self) -> None:
        database = self._database
        self.space = space = database.disk.space(database.path.parent)
        page_bytes, can_shrink = self._format
        pages, unused = self._pragma("page_count"), self._pragma("freelist_count")
        self._used_bytes = page_bytes * (pages - unused)
        unwritten = max(page_bytes * pages - database.path.stat().st_size, 0)
        free = space.free - database.reserve.owed - unwritten
        margin = max(min(_MARGIN_SHARE * space.total, _MOST_MARGIN_BYTES), 3 * space.share)
        to_grow = max(free - int(margin), 0) + page_bytes * unused
        spare = unused - space.share // page_bytes
        self.spare_pages = max(spare, 0) if can_shrink and free < margin else 0
        # Each ends only well clear of where it began, so that it is not said over and over.
        if to_grow >= 2 * space.share:
            self._ceiling_bytes = None
        elif to_grow < space.share // 2 and self._ceiling_bytes is None:
            # Fixed from here on, or each burst would leave the file a little larger.
            self._ceiling_bytes = self._used_bytes + to_grow - space.share // 2
        was_full, self._is_full = self._is_full, free < (1 + self._is_full) * space.share
        self.lacking_bytes = 0
        if self._ceiling_bytes is not None and not self._is_full:
            self.lacking_bytes = max(self._used_bytes - self._ceiling_bytes, 0)
        if was_full and not self._is_full:
            self._writeback.retry()
        if self.takes_more:
            database.reserve.refill()

    @functools.cached_property
    def _format(self) -> tuple[int, bool]:
        """Fixed when the file was made."""
        return self._pragma("page_size"), bool(self._pragma("auto_vacuum"))

    def _pragma(self, name: str) -> int:
        return int(self._database.query(f"PRAGMA {name}")[0][0])

    def _diagnosis(self) -> tuple[Condition, str]:
        waits = "new requests are refused, and nodes keep their output"
        if cause := self._writeback.write_fault:
            return Condition.FAILING, f"the disk takes no writes ({cause}): {waits}"
        if self._is_full:
            return Condition.FULL, f"the disk is full: {waits} until there is room"
        if cause := self._writeback.fold_fault:
            return Condition.FAILING, f"the database cannot be saved ({cause}): {waits}"
        if self._writeback.busy_s > _STALLED_S:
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
