"""An evenly spaced choice of one point's samples, for a chart of any period.

It picks by sample number, which has an index, so its cost does not grow with the lease. Numbers
rise with time, which lets a few passes close in on the period.
"""

import math
from typing import NamedTuple

from controller.errors import InputError
from controller.model.period import Period
from controller.service.leases.records import LeaseRecord
from controller.service.output import pages
from controller.service.storage.database import Database
from controller.views import Overview

_MOST_SAMPLES, _LEAST_SAMPLES = 600, 20
_BYTES = 300_000  # for which long samples are made fewer
_COLUMNS = "number, at, node, value"
_OWN = "FROM samples WHERE task = :task"
_RECENT = "FROM recent_samples WHERE task = :task"
_EXTENT = f"""
SELECT min(number), max(number) FROM (
    SELECT min(number) AS number {_OWN} UNION ALL SELECT max(number) {_OWN}
    UNION ALL SELECT number {_RECENT}
)"""
_LATEST_SIZE = f"SELECT length(value) {_OWN} ORDER BY number DESC LIMIT 1"
_LATEST_BEFORE = f"""
SELECT max(at) {_OWN} AND number = (SELECT max(number) {_OWN} AND number < :number)"""
# The first at or after each step, since some are lost. One statement, or a merge may come between.
_PICKED = f"""
WITH RECURSIVE steps (least) AS (
    SELECT :low UNION ALL SELECT min(least + :step, :high) FROM steps WHERE least < :high
)
SELECT {_COLUMNS} {_OWN}
AND number IN (SELECT (SELECT min(number) {_OWN} AND number BETWEEN least AND :high) FROM steps)
UNION ALL SELECT {_COLUMNS} {_RECENT} AND number IN steps
"""


class _Row(NamedTuple):
    number: int
    at: float
    node: str
    value: str | bytes


def _latest_before(database: Database, own: dict[str, int], number: int) -> float:
    """The time of the sample that precedes a number."""
    ((at,),) = database.query(_LATEST_BEFORE, own | {"number": number})
    return math.inf if at is None else float(at)


def overview(database: Database, record: LeaseRecord, point: int, period: Period) -> Overview:
    if point >= len(record.hosts):
        raise InputError(f"point: the last point of {record.id} is {len(record.hosts) - 1}")
    own = {"task": record.first_task + point}
    ((low, high),) = database.query(_EXTENT, own)
    if low is None:
        return Overview(samples=[], step=1, **period._asdict())
    size = max([1, *(size for (size,) in database.query(_LATEST_SIZE, own))])
    count = min(max(_BYTES // size, _LEAST_SAMPLES), _MOST_SAMPLES)
    since_s, until_s = period.unix_s
    while True:
        step, width = (high - low) // count + 1, high - low
        found = database.query(_PICKED, own | {"low": low, "high": high, "step": step})
        rows = [_Row(*each) for each in found]
        first = min((row.number for row in rows if row.at >= since_s), default=high)
        last = max((row.number for row in rows if row.at < until_s), default=low)
        low = max((row.number for row in rows if row.number < first), default=low)
        if first - low > step and _latest_before(database, own, first) < since_s:
            low = first  # the numbers between them are lost
        high = min(high, last + step)
        if step == 1 or not 0 <= high - low < 0.8 * width:
            break
    samples = [
        pages.sample({"time": pages.date(at), "point": point, "node": node}, number, value)
        for number, at, node, value in sorted(rows, key=lambda row: row.at)
        if since_s <= at < until_s
    ]
    return Overview(samples=samples, step=step, **period._asdict())
