"""A chart's samples, of any period of a lease of any size."""

import math
import sqlite3
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from controller.errors import InputError
from controller.model.period import ALWAYS, Period
from controller.service.output.overview import overview
from controller.service.storage.database import Database

LEASE = SimpleNamespace(id="long", first_task=1, hosts=["a", "b"])
INSERT = (
    "INSERT INTO {} (lease, task, number, series, node, at, value) VALUES (1, 1, ?, ?, 'a', ?, ?)"
)


@pytest.fixture
def holding(tmp_path):
    """Makes a database of (number, series, time) rows, of which the last three are not merged."""
    opened = []

    def make(rows, value="1"):
        Database(tmp_path).close()
        with sqlite3.connect(tmp_path / "state.db") as connection:
            for table, part in ("samples", rows[:-3]), ("recent_samples", rows[-3:]):
                connection.executemany(INSERT.format(table), [(*row, value) for row in part])
        connection.close()
        opened.append(Database(tmp_path))
        return opened[0]

    yield make
    opened[0].close()


def read(database, since_s=None, until_s=None, point=0):
    ends = (end and datetime.fromtimestamp(end, UTC) for end in (since_s, until_s))
    found = overview(database, LEASE, point, Period(*ends) if since_s else ALWAYS)
    return [round(each.time.timestamp()) for each in found.samples], found.step


def test_a_long_lease_is_thinned_evenly_and_a_short_period_is_whole(holding):
    database = holding([(n, 0, 1000 + n) for n in range(100_000)])
    times, step = read(database)
    assert (times, step) == ([*range(1000, 101_000, 167), 100_999], 167)
    assert read(database, 50_000, 50_300) == ([*range(50_000, 50_300)], 1)
    assert read(database, 100_990, 200_000) == ([*range(100_990, 101_000)], 1)
    times, step = read(database, 20_000, 50_000)
    assert (len(times), times[0] - 20_000 < step) == (pytest.approx(550, abs=50), True)
    assert read(database, 1, 999)[0] == read(database, 2e5, 3e5)[0] == []
    assert read(database, point=1) == ([], 1)
    with pytest.raises(InputError, match="the last point of long is 1"):
        read(database, point=2)


def test_lost_and_repeated_numbers_hide_no_sample(holding):
    first = [(n, 0, 1000 + n) for n in range(9000) if not 3000 <= n < 6000]
    second = [(n, 1, 20_000 + n) for n in range(8900, 9100)]  # placed anew while a host was cut off
    database = holding(first + second)
    assert read(database, 3900, 3999) == ([*range(3900, 3999)], 1)
    assert read(database, 7000, 7100) == ([*range(7000, 7100)], 1)
    assert read(database, 28_000, 30_000) == ([*range(28_900, 29_100)], 1)
    times, step = read(database, 3900, 7100)
    assert (times[0] < 3900 + step, times[-1] >= 7100 - step) == (True, True)


def test_long_samples_are_fewer(holding):
    times, step = read(holding([(n, 0, 1000 + n) for n in range(100)], "x" * 16_000))
    assert len(times) == math.ceil(99 / step) + 1 <= 21
