"""A controller on Mosquitto with 108 and 1,080 simulated agents, at the paper's density and load.

    python -m benchmarks.load [--minutes N]

Time is real. Leases last a minute and arrive often enough that as many run at once as in the
paper's scenarios. Every point sends a sample a second, and every node a heartbeat every five.
"""

import argparse
import os
import sqlite3
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import datetime
from pathlib import Path

import numpy as np

from controller.cli.output import print_table
from controller.inputs.writing import site_toml
from controller.simulation.scenario import LEASE_S, Scenario
from tests.support.processes import Mosquitto, Processes, wait_for

LEASE_REAL_S = 60


def usage(pid: int) -> tuple[float, float]:
    """Seconds of CPU so far, and resident MB."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    ticks, pages = int(fields[11]) + int(fields[12]), int(fields[21])
    return ticks / os.sysconf("SC_CLK_TCK"), pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def measure(scale: int, seconds: float, processes: Processes) -> dict[str, object]:
    site, workload = Scenario(scale).generate(seed=0)
    file = processes.folder / "site.toml"
    file.write_text(site_toml(site))
    broker = Mosquitto(processes)
    broker.start()
    processes.nodes(file, broker.url, "--log-level", "warning")
    controller = processes.controller(file, "--broker", broker.url, "--retention-mb", 5)
    client, pid = controller.client, controller.popen.pid
    wait_for(
        lambda: all(node.hops is not None and node.online for node in client.status().nodes), 120
    )

    sent_at, memory_mb = {}, []

    def submit(request) -> None:
        sent_at[request.id] = time.time()
        client.submit(request)

    started, (cpu_before_s, _) = time.monotonic(), usage(pid)
    with ThreadPoolExecutor(8) as pool:
        for arrival in workload:
            if (due_s := arrival.arrival_s * LEASE_REAL_S / LEASE_S) > seconds:
                break
            time.sleep(max(started + due_s - time.monotonic(), 0))
            pool.submit(submit, arrival.request().model_copy(update={"duration_s": LEASE_REAL_S}))
            memory_mb.append(usage(pid)[1])
    cores = (usage(pid)[0] - cpu_before_s) / (time.monotonic() - started)

    admitted = [event["request"] for event in controller.events("request.admitted")]
    client.wait(admitted[-1])
    running_at = {
        event["request"]: datetime.fromisoformat(event["timestamp"]).timestamp()
        for event in reversed(controller.events("lease.running"))
    }
    waits_ms = [1e3 * (running_at[name] - sent_at[name]) for name in admitted]
    controller.stop()  # only then does the database hold all
    with closing(sqlite3.connect(processes.folder / "state/state.db")) as database:
        kept, pruned = database.execute(
            "SELECT total(stored), total(pruned) FROM data_totals"
        ).fetchone()
    return {
        "agents": len(site.nodes),
        "admitted of submitted": f"{len(admitted)} of {len(sent_at)}",
        "falsely offline": len(controller.events("node.offline")),
        "cores": f"{cores:.3f}",
        "MB halfway, at the end": f"{memory_mb[len(memory_mb) // 2]:.0f}, {memory_mb[-1]:.0f}",
        "ms to running: median, p99": "{:.0f}, {:.0f}".format(*np.percentile(waits_ms, [50, 99])),
        "samples kept of received": f"{kept:,.0f} of {kept + pruned:,.0f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--scales", type=int, nargs="+", default=[6, 60], help="times 18 nodes")
    arguments, results = parser.parse_args(), []
    for scale in arguments.scales:
        with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
            results.append(measure(scale, 60 * arguments.minutes, processes))
    rows = ([key, *(result[key] for result in results)] for key in results[0])
    print_table(["", *(">" for _ in results)], rows)


if __name__ == "__main__":
    main()
