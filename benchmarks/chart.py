"""How long the dashboard's chart waits for a long lease, against a lease of 600 samples.

    python -m benchmarks.chart [--samples N]

It also downloads the long lease as an archive, and times the status meanwhile.
"""

import argparse
import contextlib
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

from benchmarks.by_time import ZERO_S, filled
from controller.cli.output import print_table
from controller.client import Client

SHORT, ROUNDS = 600, 15


def seconds_for(client: Client, route: str, **query: str) -> float:
    started = time.perf_counter()
    client._http.get(f"{client.url}/v1/{route}", params=query, timeout=None).raise_for_status()
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1_000_000)
    count = parser.parse_args().samples
    middle = (datetime.fromtimestamp(ZERO_S + count // 2 + s, UTC) for s in (0, SHORT // 2))
    zoomed = {end: at.isoformat() for end, at in zip(("since", "until"), middle, strict=True)}
    figures = {"zero": ZERO_S, "gap": 1, "since": 0, "until": 4e9, "late_s": 0}
    with contextlib.ExitStack() as stack:
        short, long = (filled(stack, count=each, **figures) for each in (SHORT, count))
        cases = {"short": (short, {}), "long": (long, {}), "long, five minutes": (long, zoomed)}
        times = {name: [] for name in cases}
        for _ in range(ROUNDS):
            for name, (client, query) in cases.items():
                times[name].append(seconds_for(client, "leases/long/overview", **query))
        medians = {name: statistics.median(each) for name, each in times.items()}
        rows = ([n, f"{1000 * s:.1f}", f"{s / medians['short']:.2f}"] for n, s in medians.items())
        print_table(["lease", "ms", "ratio"], rows)

        with ThreadPoolExecutor() as pool:
            export, waits_s = pool.submit(seconds_for, long, "leases/long/export"), []
            while not export.done():
                waits_s.append(seconds_for(long, "status"))
                time.sleep(0.05)
        print(f"archive: {export.result():.1f} s; longest status: {1000 * max(waits_s):.0f} ms")


if __name__ == "__main__":
    main()
