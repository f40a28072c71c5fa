"""A controller on Mosquitto with 1,080 simulated agents, at the paper's density and load.

    python -m benchmarks.load [--scales N ...] [--repeats N] [--seconds S]

Time is real. Leases last a minute and arrive often enough that as many run at once as in the
paper's scenarios. Every point sends a sample a second, and every node a heartbeat every five.
Each repeat starts all processes afresh, on a site of its own.
"""

import argparse
import os
import sqlite3
import statistics
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.intervals import FIRST_SEED, mean
from controller.cli.output import print_table
from controller.inputs.writing import site_toml
from controller.model.request import Arrival, Request
from controller.simulation.scenario import LEASE_S, Scenario
from tests.support.processes import Mosquitto, Processes, wait_for

LEASE_REAL_S = 60
FILLING_S, SETTLING_S = 8, 2


class Repeat(NamedTuple):
    submitted: int
    waits_ms: list[float]  # of each admitted lease, until it ran
    falsely_offline: int
    cores: float
    memory_mb: float
    samples: float


def usage(pid: int) -> tuple[float, float]:
    """Seconds of CPU so far, and resident MB."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    ticks, pages = int(fields[11]) + int(fields[12]), int(fields[21])
    return ticks / os.sysconf("SC_CLK_TCK"), pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def timetable(workload: Sequence[Arrival], seconds: float) -> Iterator[tuple[float, Request]]:
    """When to submit what. Measuring starts at 0, on a site that is as full as it will get.

    The leases that would be running by then are submitted in haste, and end when they would have.
    """
    for arrival in workload:
        end_s = arrival.arrival_s * LEASE_REAL_S / LEASE_S
        if (due_s := end_s - LEASE_REAL_S) > seconds:
            return
        if due_s < 0:
            due_s = due_s * FILLING_S / LEASE_REAL_S - SETTLING_S
        yield due_s, arrival.request().model_copy(update={"duration_s": end_s - due_s})


def measure(scale: int, seed: int, seconds: float, processes: Processes) -> Repeat:
    site, workload = Scenario(scale).generate(seed)
    file = processes.folder / "site.toml"
    file.write_text(site_toml(site))
    broker = Mosquitto(processes)
    broker.start()
    processes.nodes(file, broker.url, "--log-level", "warning")
    controller = processes.controller(file, "--broker", broker.url, "--retention-mb", 1)
    client, pid = controller.client, controller.popen.pid
    wait_for(
        lambda: all(node.hops is not None and node.online for node in client.status().nodes), 120
    )

    planned, sent_at = list(timetable(workload, seconds)), {}
    zero_s = time.monotonic() + FILLING_S + SETTLING_S

    def submit(request: Request) -> None:
        sent_at[request.id] = time.time()
        client.submit(request)

    def follow(plan: Sequence[tuple[float, Request]], until_s: float) -> None:
        with ThreadPoolExecutor(8) as pool:
            for due_s, request in plan:
                time.sleep(max(zero_s + due_s - time.monotonic(), 0))
                pool.submit(submit, request)
        time.sleep(max(zero_s + until_s - time.monotonic(), 0))

    follow([each for each in planned if each[0] < 0], 0)
    sent_at.clear()
    started_s, (cpu_before_s, _) = time.monotonic(), usage(pid)
    follow([each for each in planned if each[0] >= 0], seconds)
    cpu_s, memory_mb = usage(pid)
    cores = (cpu_s - cpu_before_s) / (time.monotonic() - started_s)

    admitted = sent_at.keys() & {each["request"] for each in controller.events("request.admitted")}
    for name in admitted:
        client.wait(name)
    running_at = {
        event["request"]: datetime.fromisoformat(event["timestamp"]).timestamp()
        for event in reversed(controller.events("lease.running"))
    }
    waits_ms = [1e3 * (running_at[name] - sent_at[name]) for name in admitted]
    controller.stop()  # only then does the database hold all
    with closing(sqlite3.connect(processes.folder / "state/state.db")) as database:
        (samples,) = database.execute("SELECT total(stored + pruned) FROM data_totals").fetchone()
    offline = len(controller.events("node.offline"))
    return Repeat(len(sent_at), waits_ms, offline, cores, memory_mb, samples)


def summary(repeats: Sequence[Repeat]) -> dict[str, object]:
    waits_ms = [wait_ms for each in repeats for wait_ms in each.waits_ms]
    medians_ms = [statistics.median(each.waits_ms) for each in repeats if each.waits_ms]
    return {
        "cores": f"{mean([each.cores for each in repeats]):.3f}",
        "MB at the end": f"{mean([each.memory_mb for each in repeats]):.0f}",
        "median ms to running": f"{mean(medians_ms):.0f}",
        "p99 of all, ms": f"{np.percentile(waits_ms, 99):.0f}",
        "admitted of submitted": f"{len(waits_ms)} of {sum(each.submitted for each in repeats)}",
        "samples received": f"{sum(each.samples for each in repeats):,.0f}",
        "falsely offline": sum(each.falsely_offline for each in repeats),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scales", type=int, nargs="+", default=[60], help="times 18 nodes")
    parser.add_argument("--repeats", type=int, default=4)
    parser.add_argument("--seconds", type=float, default=25, help="to measure each repeat for")
    parser.add_argument("--seed", type=int, default=FIRST_SEED, help="of the first repeat")
    arguments, columns = parser.parse_args(), {}
    for scale in arguments.scales:
        repeats = []
        for seed in range(arguments.seed, arguments.seed + arguments.repeats):
            with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
                repeats.append(measure(scale, seed, arguments.seconds, processes))
        columns[f">{18 * scale:,} agents"] = summary(repeats)
    keys = next(iter(columns.values()))
    print_table(["", *columns], ([key, *(each[key] for each in columns.values())] for key in keys))


if __name__ == "__main__":
    main()
