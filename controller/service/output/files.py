"""Programs' files: put together from parts, and listed only once their SHA-256 is right."""

import hashlib

from controller.errors import NotFoundError
from controller.service.leases.records import LeaseRecord
from controller.service.output import totals
from controller.service.storage.database import Database
from controller.service.storage.script import Transaction
from controller.service.storage.writeback import UNWATCHED_GAP_S
from node_agent.protocol.limits import MAX_FILE_BYTES
from node_agent.protocol.messages import Part

_LONGEST_NAME = 1020  # 255 bytes, each written as an escape
_OF_FILE = "FROM file_parts WHERE lease = ? AND task = ? AND file = ?"


def add_part(transaction: Transaction, lease: int, node: str, part: Part, at: float) -> bool:
    """Returns False if it ends a file that is damaged. `at` is the time on its label."""
    key = [lease, part.task, part.file]
    if transaction.execute("SELECT 1 FROM files WHERE task = ? AND file = ?", key[1:]).fetchone():
        return True
    last = f"SELECT start + length(data) {_OF_FILE} ORDER BY start DESC LIMIT 1"
    (size,) = transaction.execute(last, key).fetchone() or (0,)
    # After a crash, a node goes on from further back.
    if part.offset <= size < part.offset + len(part.data) <= MAX_FILE_BYTES:
        row = [*key, size, node, part.data[size - part.offset :]]
        transaction.execute("INSERT INTO file_parts VALUES (?, ?, ?, ?, ?, ?)", row)
        size = part.offset + len(part.data)
    if (label := part.label) is None:
        return True
    digest = hashlib.sha256()
    for (data,) in transaction.execute(f"SELECT data {_OF_FILE} ORDER BY start", key):
        digest.update(data)
    if digest.hexdigest() != label.digest:
        transaction.execute(f"DELETE {_OF_FILE}", key)
        totals.add(transaction, lease, {"lost_files": 1})
        return False
    transaction.execute(
        "INSERT INTO files VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)",
        [*key, node, at, label.name[:_LONGEST_NAME], size, label.digest],
    )
    totals.add(transaction, lease, {"files": 1, "bytes": size + totals.ROW_BYTES})
    return True


def content(database: Database, record: LeaseRecord, number: int) -> bytes:
    found = database.query(
        "SELECT lease, task, file FROM files WHERE cursor = ? AND lease = ?",
        [number, record.first_task],
    )
    if not found:
        raise NotFoundError(f"{record.id} has no file with the id {number}")
    rows = database.query(f"SELECT data {_OF_FILE} ORDER BY start", found[0])
    return b"".join(data for (data,) in rows)


def drop_unfinished(database: Database, record: LeaseRecord, node: str) -> None:
    """The node has no more to send. It has counted the files that it gave up."""
    unfinished = (
        "FROM file_parts WHERE lease = ?1 AND (task, file) NOT IN "
        "(SELECT task, file FROM files WHERE lease = ?1) AND node = ?2"
    )
    if database.query(f"SELECT 1 {unfinished} LIMIT 1", [record.first_task, node]):
        with database.transaction() as transaction:
            transaction.may_wait(UNWATCHED_GAP_S)
            transaction.execute(f"DELETE {unfinished}", [record.first_task, node])
