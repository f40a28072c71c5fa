"""Keeps what is stored within its bounds."""

import heapq
from collections import Counter

from controller.service.state import lease_logs, totals
from controller.service.state.database import Database
from controller.service.state.store import FINAL_STATES

RETENTION_MB = 1000
FINAL_LEASES_KEPT = 10_000
_ROWS_AT_ONCE, _BYTES_AT_ONCE = 5000, 20_000_000  # keep the loop responsive
# By table: the size of a row, and what deleting one does to the totals.
_KINDS = {
    "samples": (f"length(CAST(value AS BLOB)) + {totals.ROW_BYTES}", {"stored": -1, "pruned": 1}),
    "files": (f"size + {totals.ROW_BYTES}", {"files": -1, "pruned_files": 1}),
    "logs": (lease_logs.SIZE, {"lost_lines": 1}),
}


def prune_output(database: Database, limit_bytes: float) -> bool:
    """The lease that takes most room loses its oldest, so a quiet one keeps all of its own.

    Returns whether there was anything to do, in which case there may be more.
    """
    ((used,),) = database.query("SELECT total(bytes) FROM data_totals")
    if used <= limit_bytes:
        return False
    ((lease,),) = database.query("SELECT lease FROM data_totals ORDER BY bytes DESC LIMIT 1")
    oldest = [
        database.query(
            f"SELECT at, '{table}', cursor, {size} FROM {table} "
            "WHERE lease = ? ORDER BY cursor LIMIT ?",
            [lease, _ROWS_AT_ONCE],
        )
        for table, (size, _) in _KINDS.items()
    ]
    counts: Counter[str] = Counter()
    through: dict[str, int] = {}  # the last cursor to go, by table
    for number, (_, table, cursor, size) in enumerate(heapq.merge(*oldest), start=1):
        through[table] = cursor
        counts.update(_KINDS[table][1], bytes=-size)
        if number == _ROWS_AT_ONCE or -counts["bytes"] >= min(used - limit_bytes, _BYTES_AT_ONCE):
            break
    with database.transaction() as connection:
        connection.execute(
            "DELETE FROM file_parts WHERE (lease, task, file) IN "
            "(SELECT lease, task, file FROM files WHERE lease = ? AND cursor <= ?)",
            [lease, through.get("files", 0)],
        )
        for table, cursor in through.items():
            connection.execute(
                f"DELETE FROM {table} WHERE lease = ? AND cursor <= ?", [lease, cursor]
            )
        totals.add(connection, lease, counts)
    return True


def prune_history(database: Database, kept: int = FINAL_LEASES_KEPT) -> None:
    """Forget the oldest ended leases with their output, and programs that no open lease runs."""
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
            for table in (*_KINDS, "file_parts", "points", "data_totals"):
                connection.executemany(f"DELETE FROM {table} WHERE lease = ?", old)
            connection.executemany("DELETE FROM leases WHERE first_task = ?", old)
            connection.executemany("DELETE FROM programs WHERE digest = ?", unused)
