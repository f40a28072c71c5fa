"""Keeps what is stored within its bounds, in steps that are small enough for the loop."""

import heapq
from collections import Counter
from collections.abc import Hashable

from controller.service.leases.bookings import Bookings
from controller.service.leases.store import FINAL_STATES
from controller.service.output import files, lease_logs, totals
from controller.service.storage.database import Database
from controller.service.storage.room import Room
from controller.service.storage.writeback import UNWATCHED_GAP_S

RETENTION_MB = 1000
FINAL_LEASES_KEPT = 10_000
UNFINISHED_KEPT_S = 7 * 86_400  # parts of files, after their lease's end
_ROWS_AT_ONCE, _BYTES_AT_ONCE, _LEASES_AT_ONCE = 1000, 2_000_000, 50
_AHEAD_SHARE, _MOST_AHEAD_BYTES = 0.001, 10_000  # below the limit, so that not each sample prunes
_PAGES_AT_ONCE = 100
_ROWS_IN_PAGE, _PAGE_BYTES = 64, 4096
# By table: the size of a row, and what deleting one does to the totals.
_KINDS = {
    "samples": (f"length(CAST(value AS BLOB)) + {totals.ROW_BYTES}", {"stored": -1, "pruned": 1}),
    "files": (f"size + {totals.ROW_BYTES}", {"files": -1, "pruned_files": 1}),
    "logs": (lease_logs.SIZE, {"lost_lines": 1}),
}


def prune_output(database: Database, limit_bytes: float, room: Room, arrived: int) -> bool:
    """The lease that takes most room loses its oldest, so a quiet one keeps all of its own.

    The step grows with the samples that have `arrived` since the last one, and so keeps up.
    Returns whether there was anything to do, in which case there may be more.
    """
    ((used,),) = database.query("SELECT total(bytes) FROM data_totals")
    # A disk that others have filled must not cost each sample as soon as it is stored.
    excess = min(room.lacking_bytes, used - room.space.share)
    if used > limit_bytes:
        ahead = min(_AHEAD_SHARE * limit_bytes, _MOST_AHEAD_BYTES)
        excess = max(excess, used - limit_bytes + ahead)
    if excess <= 0:
        return False
    rows_left, bytes_left = _ROWS_AT_ONCE + 2 * arrived, min(excess, _BYTES_AT_ONCE)
    largest = "SELECT lease FROM data_totals WHERE bytes > 0 ORDER BY bytes DESC LIMIT ?"
    freed = 0
    for (lease,) in database.query(largest, [_LEASES_AT_ONCE]):
        rows, size = _prune_lease(database, lease, bytes_left - freed, rows_left)
        rows_left, freed = rows_left - rows, freed + size
        if not rows_left or freed >= bytes_left:
            break
    return freed > 0


def give_back(database: Database, spare_pages: int) -> None:
    """Shrinks the file, by moving its last pages into those that deleted rows have left."""
    pages = min(spare_pages, _PAGES_AT_ONCE)
    with database.transaction() as transaction:
        transaction.may_wait(UNWATCHED_GAP_S)
        transaction.pages = {object() for _ in range(pages)}
        # Whatever the number, Python runs this only as far as its first page.
        transaction.executemany("PRAGMA incremental_vacuum(1)", [()] * pages)
    if pages == spare_pages:
        database.writeback.fold_soon()


def prune_history(database: Database, kept: int = FINAL_LEASES_KEPT) -> bool:
    """Forget the oldest ended leases with their output, and programs that no open lease runs.

    Returns whether there may be more to do.
    """
    old = database.query(
        f"SELECT first_task FROM leases WHERE state IN ({FINAL_STATES}) "
        "ORDER BY end_s DESC LIMIT ? OFFSET ?",
        [_LEASES_AT_ONCE, kept],
    )
    unused = database.query(
        "SELECT digest FROM programs EXCEPT SELECT json_extract(request, '$.program') "
        f"FROM leases WHERE state NOT IN ({FINAL_STATES})"
    )
    emptied, rows_left, bytes_left = [], _ROWS_AT_ONCE, _BYTES_AT_ONCE
    for (lease,) in old:
        rows, size = _prune_lease(database, lease, bytes_left, rows_left)
        rows_left, bytes_left = rows_left - rows, bytes_left - size
        if rows_left <= 0 or bytes_left <= 0:
            break
        emptied.append([lease])
    if emptied or unused:
        with database.transaction() as transaction:
            transaction.may_wait(UNWATCHED_GAP_S)
            for table in ("file_parts", "points", "data_totals"):
                transaction.executemany(f"DELETE FROM {table} WHERE lease = ?", emptied)
            transaction.executemany("DELETE FROM leases WHERE first_task = ?", emptied)
            transaction.executemany("DELETE FROM programs WHERE digest = ?", unused)
    return bool(old)


def prune_draining(database: Database, bookings: Bookings) -> None:
    """Ended leases with a host that has not come back to deliver the rest."""
    for record in list(bookings.draining.values()):
        if not database.query("SELECT 1 FROM leases WHERE first_task = ?", [record.first_task]):
            del bookings.draining[record.id]
        elif bookings.ledger.now_s - record.end_s > UNFINISHED_KEPT_S:
            for node in record.senders:  # if it does, the file fails its check and is counted
                files.drop_unfinished(database, record, node)


def _prune_lease(
    database: Database, lease: int, wanted_bytes: float, most_rows: int
) -> tuple[int, int]:
    """Returns how many rows and bytes went."""
    most_rows = int(min(most_rows, wanted_bytes / totals.ROW_BYTES + 1))
    oldest = [
        database.query(
            f"SELECT at, '{table}', cursor, {size} FROM {table} "
            "WHERE lease = ? ORDER BY cursor LIMIT ?",
            [lease, most_rows],
        )
        for table, (size, _) in _KINDS.items()
    ]
    counts: Counter[str] = Counter()
    through: dict[str, int] = {}  # the last cursor to go, by table
    pages: set[Hashable] = set()
    number = 0
    for number, (_, table, cursor, size) in enumerate(heapq.merge(*oldest), start=1):
        through[table] = cursor
        counts.update(_KINDS[table][1], bytes=-size)
        pages.add((table, cursor // max(min(_PAGE_BYTES // size * 2, _ROWS_IN_PAGE), 1)))
        if number == most_rows or -counts["bytes"] >= wanted_bytes:
            break
    if not through:
        return 0, 0
    with database.transaction() as transaction:
        transaction.may_wait(UNWATCHED_GAP_S)
        transaction.pages = pages
        if "files" in through:
            transaction.execute(
                "DELETE FROM file_parts WHERE (lease, task, file) IN "
                "(SELECT lease, task, file FROM files WHERE lease = ? AND cursor <= ?)",
                [lease, through["files"]],
            )
        for table, cursor in through.items():
            transaction.execute(
                f"DELETE FROM {table} WHERE lease = ? AND cursor <= ?", [lease, cursor]
            )
        totals.add(transaction, lease, counts)
    return number, -counts["bytes"]
