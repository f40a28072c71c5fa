"""What each point has used on each of its hosts: bytes sent, CPU time and memory.

A point and host have one row for the whole lease, and one for the latest revision. Pruning
leaves both alone.
"""

import sqlite3
from collections.abc import Iterable
from typing import NamedTuple

from controller.service.storage.database import Database
from controller.service.storage.writer import execute_rows
from node_agent.protocol.messages import Usage

WHOLE_LEASE = 0  # in place of a revision
SUSTAINED_MS = 30_000  # a report must cover this long to count as a sustained load


class Key(NamedTuple):
    lease: int
    task: int
    node: str
    revision: int  # as the lease's history numbers it


class Used(NamedTuple):
    sent_bytes: int = 0  # as `rate_bps` counts them
    dropped: int = 0  # lines and files
    span_ms: int = 0  # that the agent's reports cover
    cpu_ms: int = 0
    offered_bytes: int = 0  # by its program, as the agent reports
    # Of these, the highest is kept.
    busiest_share: float = 0  # of the CPU, in a sustained load
    peak_kb: int = 0
    reserved_kb: int = 0
    is_simulated: bool = False
    reported_at: float = 0  # Unix time; 0 if the agent has sent no report


_SUMMED, _HIGHEST = Used._fields[:5], Used._fields[5:]
_COLUMNS = ", ".join(Key._fields + Used._fields)
_ADD = f"INSERT INTO point_usage ({_COLUMNS}) {{rows}} ON CONFLICT DO UPDATE SET " + ", ".join(
    [f"{name} = min({name} + excluded.{name}, 1 << 53)" for name in _SUMMED]
    + [f"{name} = max({name}, excluded.{name})" for name in _HIGHEST]
)
# The rows of revisions before the given ones, each of which is a lease and a number.
_FORGET = f"""
DELETE FROM point_usage WHERE (lease, revision) IN (
    SELECT lease, revision FROM ({{rows}}) CROSS JOIN point_usage
    ON lease = column1 AND revision > {WHOLE_LEASE} AND revision < column2
)
"""
# The samples that are not merged yet, as rows of `Key` and bytes sent.
RECENT = """
SELECT lease, task, node, revision, sum(sent_bytes) FROM recent_samples
WHERE task NOT NULL {} GROUP BY task, node, revision
"""


def of_report(report: Usage, received_at: float) -> Used:
    is_sustained = report.span_ms >= SUSTAINED_MS
    return Used(
        span_ms=report.span_ms,
        cpu_ms=report.cpu_ms,
        offered_bytes=report.offered_bytes,
        busiest_share=report.cpu_ms / report.span_ms if is_sustained else 0,
        peak_kb=report.peak_kb,
        reserved_kb=report.reserved_kb,
        is_simulated=report.is_simulated,
        reported_at=received_at,
    )


def add(connection: sqlite3.Connection, entries: Iterable[tuple[Key, Used]]) -> None:
    rows, revisions = [], set()
    for key, used in entries:
        rows += [(*each, *used) for each in _counting(key)]
        revisions.add((key.lease, key.revision))
    execute_rows(connection, _ADD, rows)
    execute_rows(connection, _FORGET, (each for each in revisions if each[1] > 1))


def read(database: Database, lease: int) -> list[tuple[Key, Used]]:
    """A lease's rows. A key comes again for samples that are not merged yet."""
    zeros = ", 0" * (len(Used._fields) - 1)
    # One statement, since a merge may come between two.
    rows = database.query(
        f"SELECT 0, {_COLUMNS} FROM point_usage WHERE lease = ?1 UNION ALL "
        f"SELECT 1, *{zeros} FROM ({RECENT.format('AND lease = ?1')})",
        [lease],
    )
    found = []
    for is_recent, *row in rows:
        key, used = Key(*row[:4]), Used(*row[4:])
        found += [(each, used) for each in (_counting(key) if is_recent else [key])]
    return found


def combined(rows: Iterable[Used]) -> Used:
    columns = zip(Used._fields, zip(Used(), *rows, strict=True), strict=True)
    return Used._make(sum(column) if name in _SUMMED else max(column) for name, column in columns)


def _counting(key: Key) -> set[Key]:
    """The rows in which an entry counts."""
    return {key, key._replace(revision=WHOLE_LEASE)}
