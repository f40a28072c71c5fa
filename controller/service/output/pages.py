"""A lease's stored samples, log and files, a page at a time.

Each is in the order of storing, so that a reader who follows the cursor misses nothing. Only what
is on disk is read, since a cursor that a power cut took back would be given to another row.
"""

import base64
import itertools
from collections.abc import Collection
from datetime import UTC, datetime
from typing import Any, NamedTuple

from controller.errors import NotFoundError
from controller.model.period import ALWAYS, Period
from controller.service.leases.records import LeaseRecord
from controller.service.output import totals
from controller.service.storage import by_time
from controller.service.storage.database import Database
from controller.views import DataPage, FilePage, FileView, LogLine, LogPage, SampleView

PAGE_ROWS = 2000
_PAGE_BYTES = 2_000_000
_LAST_DATE_S = 4e9

_Row = tuple[int, dict[str, Any], list[Any]]


class Paging(NamedTuple):
    after: int = 0
    last: int | None = None  # only so many, the latest
    offline: Collection[str] = ()  # of the lease's senders
    has_all_notes: bool = True  # the controller's lines on the lease are on disk
    period: Period = ALWAYS


def date(at: float) -> datetime:
    return datetime.fromtimestamp(min(max(at, 0), _LAST_DATE_S), UTC)


def sample(origin: dict[str, Any], number: int, value: str | bytes) -> SampleView:
    """`origin` has its time, point and node. A value that is not UTF-8 is stored as bytes."""
    if isinstance(value, str):
        return SampleView(**origin, number=number, value=value)
    text, exact = value.decode(errors="replace"), base64.b64encode(value).decode()
    return SampleView(**origin, number=number, value=text, value_base64=exact)


def samples(database: Database, record: LeaseRecord, paging: Paging) -> DataPage:
    is_past = _has_delivered(database, record, paging.period)  # before the rows, which may grow
    rows = _rows(database, record, paging, "samples", "number, value")
    found = [sample(origin, number, value) for _, origin, (number, value) in rows]
    page = DataPage(samples=found, **_summary(database, record, paging, rows))
    page.complete |= is_past
    return page


def logs(database: Database, record: LeaseRecord, paging: Paging) -> LogPage:
    rows = _rows(database, record, paging, "logs", "source, skipped, text")
    lines = [
        LogLine(**origin, source=source, skipped=skipped, text=text)
        for _, origin, (source, skipped, text) in rows
    ]
    return LogPage(lines=lines, **_summary(database, record, paging, rows))


def files(database: Database, record: LeaseRecord, paging: Paging) -> FilePage:
    rows = _rows(database, record, paging, "files", "name, size, digest")
    found = [
        FileView(**origin, id=number, name=name, size=size, sha256=digest)
        for number, origin, (name, size, digest) in rows
    ]
    return FilePage(files=found, **_summary(database, record, paging, rows))


def file_content(database: Database, record: LeaseRecord, number: int) -> bytes:
    # One statement, since the file may be pruned between two.
    rows = database.query(
        "SELECT data FROM files LEFT JOIN file_parts USING (lease, task, file) "
        "WHERE cursor = ? AND lease = ? ORDER BY start",
        [number, record.first_task],
    )
    if not rows:
        raise NotFoundError(f"{record.id} has no file with the id {number}")
    return b"".join(data or b"" for (data,) in rows)


def _rows(
    database: Database, record: LeaseRecord, paging: Paging, table: str, columns: str
) -> list[_Row]:
    """A page of rows: each one's cursor, origin and `columns`, of which the last is the bulk."""
    select = f"SELECT cursor, task, node, at, {columns} FROM"
    rest = f"AND cursor > :after ORDER BY cursor {'DESC' if paging.last else ''} LIMIT :most"
    query = f"{select} {by_time.rows_of(table, paging.period, 'lease = :lease')} {rest}"
    if table == "samples":  # in one statement, since a merge may come between two
        recent = f"recent_samples WHERE lease = :lease AND {by_time.IN_PERIOD}"
        query = f"SELECT * FROM ({query}) UNION ALL {select} {recent} {rest}"
    wanted = {"lease": record.first_task, "after": paging.after, "most": paging.last or PAGE_ROWS}
    rows = database.query(query, wanted | by_time.parameters(paging.period))
    sizes = itertools.accumulate((len(row[-1]) for row in rows), initial=0)
    rows = [row for row, size in zip(rows, sizes, strict=False) if size <= _PAGE_BYTES]
    return [
        (cursor, {"time": date(at), "point": task - record.first_task, "node": node}, rest)
        for cursor, task, node, at, *rest in (reversed(rows) if paging.last else rows)
    ]


def _has_delivered(database: Database, record: LeaseRecord, period: Period) -> bool:
    """Whether no more samples of the period can come: each point's host has sent later output."""
    if period.until is None or record.awaited:
        return False
    points = totals.Totals(database, [record]).points(record)
    return all(at is not None and at >= period.until.timestamp() for at, _ in points)


def _summary(
    database: Database, record: LeaseRecord, paging: Paging, rows: list[_Row]
) -> dict[str, Any]:
    return {
        "cursor": rows[-1][0] if rows else paging.after,
        "state": record.state.public,
        "totals": totals.Totals(database, [record]).of(record),
        # A sender is released only after its last batch was acknowledged, and so is on disk.
        "complete": record.state.is_final and not record.senders and paging.has_all_notes,
        "awaited": record.awaited,
        "offline": sorted(paging.offline),
        **paging.period._asdict(),
    }
