"""How long one day takes to read out of a long lease, against the same day stored alone.

    python -m benchmarks.by_time [--samples N] [--per-day N]

Two controllers run side by side, and are read in turn through the Python client. Every hundredth
sample is stored a week late, as by a node that was cut off. The samples are added by SQL while
the controllers are stopped.
"""

import argparse
import contextlib
import sqlite3
import statistics
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from controller.cli.output import print_table
from controller.client import Client
from tests.support.processes import Processes
from tests.support.sites import request, site, write_site

DAY_S, ZERO_S, ROUNDS = 86_400, 1_700_001_234, 7
FILL = """
WITH RECURSIVE counted (n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM counted WHERE n < :count - 1),
timed (n, at) AS (SELECT n, :zero + n * :gap - iif(n % 100, 0, :late_s) FROM counted)
INSERT INTO samples
SELECT NULL, first_task, first_task, n, 1, 's', at, json_object('temperature', 21.5)
FROM timed CROSS JOIN leases WHERE at >= :since AND at < :until
"""


def filled(stack: contextlib.ExitStack, **figures: float) -> Client:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    processes = stack.enter_context(Processes(folder))
    file = write_site(folder / "site.toml", site({"s": (0, 0)}))
    controller = processes.controller(file, "--strategy", "greedy")
    controller.client.submit(request("long", (0, 0)), queue_s=60)
    controller.client.cancel("long")
    controller.popen.terminate()
    controller.popen.wait(20)
    with contextlib.closing(sqlite3.connect(folder / "state/state.db")) as database, database:
        database.execute(FILL, figures)
    return processes.controller(file, "--strategy", "greedy").client


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=5_000_000)
    parser.add_argument("--per-day", type=int, default=86_400)
    options = parser.parse_args()
    figures = {"count": options.samples, "zero": ZERO_S, "gap": DAY_S / options.per_day}
    figures["late_s"] = 7 * DAY_S
    since_s = ZERO_S + options.samples // options.per_day // 2 * DAY_S
    since = datetime.fromtimestamp(since_s, UTC)
    day = {"since": since, "until": since + timedelta(days=1)}
    with contextlib.ExitStack() as stack:
        alone = filled(stack, **figures, since=since_s, until=since_s + DAY_S)
        among = filled(stack, **figures, since=0, until=4e9)
        readers = {
            "the day alone, with no period": lambda: alone.samples("long"),
            f"the day out of {options.samples:,}": lambda: among.samples("long", **day),
        }
        times_s, found = {name: [] for name in readers}, []
        for _ in range(ROUNDS):
            for name, read in readers.items():
                began = time.perf_counter()
                found.append(tuple(sample.number for sample in read()))
                times_s[name].append(time.perf_counter() - began)
    (numbers,) = set(found)
    base_s = statistics.median(next(iter(times_s.values())))
    medians = {name: statistics.median(each) for name, each in times_s.items()}
    print_table(
        ["read", ">samples", ">median s", ">ratio"],
        ([name, len(numbers), f"{s:.3f}", f"{s / base_s:.2f}"] for name, s in medians.items()),
    )


if __name__ == "__main__":
    main()
