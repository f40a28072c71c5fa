"""What is counted for each lease, and what is known of each of its points."""

from collections.abc import Mapping

from controller.service.leases.records import LeaseRecord
from controller.service.storage.database import Database
from controller.service.storage.script import Transaction
from controller.views import DataTotals

ROW_BYTES = 100  # what a row takes on disk beside its content, indexes included


def add(transaction: Transaction, lease: int, counts: Mapping[str, int]) -> None:
    """`counts` is by column."""
    transaction.execute(
        "INSERT OR IGNORE INTO data_totals (lease, stored, bytes, dropped, lost, last_error) "
        "VALUES (?, 0, 0, 0, 0, '')",
        [lease],
    )
    if changes := {column: count for column, count in counts.items() if count}:
        sums = ", ".join(f"{column} = min({column} + ?, 1 << 53)" for column in changes)
        transaction.execute(
            f"UPDATE data_totals SET {sums} WHERE lease = ?", [*changes.values(), lease]
        )


def set_error(transaction: Transaction, lease: int, error: str, at: float | None = None) -> None:
    add(transaction, lease, {})
    update = "UPDATE data_totals SET last_error = ?, last_error_at = ? WHERE lease = ?"
    transaction.execute(update, [error, at, lease])


def error_at(database: Database, record: LeaseRecord) -> float | None:
    query = "SELECT max(last_error_at) FROM data_totals WHERE lease = ?"
    at: float | None = database.query(query, [record.first_task])[0][0]
    return at


def of(database: Database, record: LeaseRecord) -> DataTotals:
    columns = list(DataTotals.model_fields)
    rows = database.query(
        f"SELECT {', '.join(columns)} FROM data_totals WHERE lease = ?", [record.first_task]
    )
    return DataTotals(**dict(zip(columns, rows[0], strict=True))) if rows else DataTotals()


def set_last(transaction: Transaction, lease: int, task: int, at: float, now: float) -> None:
    """A time that lies ahead is from before the wall clock was set back."""
    transaction.execute(
        "INSERT INTO points (task, lease, last_at) VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE "
        "SET last_at = iif(last_at BETWEEN ?3 AND ?4, last_at, ?3)",
        [task, lease, at, now + 1],
    )


def set_done(transaction: Transaction, lease: int, task: int, revision: int) -> None:
    transaction.execute(
        "INSERT INTO points (task, lease, done) VALUES (?1, ?2, ?3) "
        "ON CONFLICT DO UPDATE SET done = max(done, ?3)",
        [task, lease, revision],
    )


def points(database: Database, record: LeaseRecord) -> list[tuple[float | None, bool]]:
    """For each, the time of its latest sample or file, and whether its program is done."""
    rows = database.query(
        "SELECT task, last_at, done FROM points WHERE lease = ?", [record.first_task]
    )
    known = {task: (last_at, done == record.revision) for task, last_at, done in rows}
    return [known.get(task, (None, False)) for task in record.tasks]
