"""Stored samples: reading them, and keeping them within a bound."""

from datetime import UTC, datetime

from controller.service.state.database import Database
from controller.service.state.records import LeaseRecord
from controller.service.state.samples import ROW_BYTES
from controller.service.state.store import FINAL_STATES
from controller.views import DataPage, DataTotals, SampleView

RETENTION_MB = 1000
FINAL_LEASES_KEPT = 10_000
PAGE_SAMPLES = 2000
_PAGE_BYTES = 2_000_000
_PRUNED_AT_ONCE = 5000  # keeps the loop responsive
_LAST_DATE_S = 4e9


def totals(database: Database, record: LeaseRecord) -> DataTotals:
    columns = list(DataTotals.model_fields)
    rows = database.query(
        f"SELECT {', '.join(columns)} FROM data_totals WHERE lease = ?", [record.first_task]
    )
    return DataTotals(**dict(zip(columns, rows[0], strict=True))) if rows else DataTotals()


def page(database: Database, record: LeaseRecord, after: int) -> DataPage:
    """In the order of storing, so that a reader who follows the cursor misses nothing."""
    rows = database.query(
        "SELECT cursor, task, number, node, at, value FROM samples "
        "WHERE lease = ? AND cursor > ? ORDER BY cursor LIMIT ?",
        [record.first_task, after, PAGE_SAMPLES],
    )
    samples, size = [], 0
    for cursor, task, number, node, at, value in rows:
        after = cursor
        time = datetime.fromtimestamp(min(max(at, 0), _LAST_DATE_S), UTC)
        samples.append(
            SampleView(
                time=time, point=task - record.first_task, number=number, node=node, value=value
            )
        )
        if (size := size + len(value)) > _PAGE_BYTES:
            break
    return DataPage(
        samples=samples, cursor=after, state=record.state, totals=totals(database, record)
    )


def prune_samples(database: Database, limit_bytes: float) -> bool:
    """The lease that takes most room loses its oldest, so a quiet one keeps all of its own.

    Returns whether there was anything to do, in which case there may be more.
    """
    ((used,),) = database.query("SELECT total(bytes) FROM data_totals")
    if used <= limit_bytes:
        return False
    ((lease,),) = database.query("SELECT lease FROM data_totals ORDER BY bytes DESC LIMIT 1")
    oldest = database.query(
        "SELECT cursor, length(CAST(value AS BLOB)) FROM samples "
        "WHERE lease = ? ORDER BY cursor LIMIT ?",
        [lease, _PRUNED_AT_ONCE],
    )
    count = freed = last = 0
    while count < len(oldest) and used - freed > limit_bytes:
        last, size = oldest[count]
        count, freed = count + 1, freed + size + ROW_BYTES
    with database.transaction() as connection:
        connection.execute("DELETE FROM samples WHERE lease = ? AND cursor <= ?", [lease, last])
        connection.execute(
            "UPDATE data_totals SET stored = stored - ?1, pruned = pruned + ?1, "
            "bytes = bytes - ?2 WHERE lease = ?3",
            [count, freed, lease],
        )
    return True


def prune_history(database: Database, kept: int = FINAL_LEASES_KEPT) -> None:
    """Forget the oldest ended leases with their samples, and programs that no open lease runs."""
    old = database.query(
        f"SELECT first_task FROM leases WHERE state IN ({FINAL_STATES}) "
        "ORDER BY end_s DESC LIMIT 500 OFFSET ?",
        [kept],
    )
    unused = database.query(
        "SELECT digest FROM programs EXCEPT SELECT json_extract(request, '$.program') "
        f"FROM leases WHERE state NOT IN ({FINAL_STATES})"
    )
    if old or unused:
        with database.transaction() as connection:
            connection.executemany("DELETE FROM samples WHERE lease = ?", old)
            connection.executemany("DELETE FROM data_totals WHERE lease = ?", old)
            connection.executemany("DELETE FROM leases WHERE first_task = ?", old)
            connection.executemany("DELETE FROM programs WHERE digest = ?", unused)
