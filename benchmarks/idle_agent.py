"""What the zipapp costs while it only reports to a controller, over TLS.

Run `python -m benchmarks.idle_agent` in a clone that has the test dependencies and Mosquitto.
"""

import sys
import tempfile
import time
from pathlib import Path

from controller.cli.output import print_table
from tests.support.deployment import Deployment
from tests.support.processes import Processes, wait_for
from tests.support.sites import fork

IDLE_S = 60
MAX_RESIDENT_MB, MAX_CPU_PERCENT = 30, 0.5


def counter(pid: int, file: str, name: str) -> int:
    lines = Path(f"/proc/{pid}/{file}").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))


def cpu_s(pid: int) -> float:
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(path.read_text().split()[0]) for path in threads) / 1e9


def written_bytes(pid: int, log: Path) -> int:
    """The log counts, since the journal keeps it on the card."""
    return counter(pid, "io", "write_bytes") + log.stat().st_size


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, Processes(Path(scratch)) as processes:
        deployment = Deployment(processes, fork())
        agent = deployment.agent("s")
        client = deployment.controller("--strategy", "greedy").client
        wait_for(lambda: client.status().nodes[0].online)
        pid = agent.popen.pid
        before = cpu_s(pid), written_bytes(pid, agent.log_path)
        time.sleep(IDLE_S)
        cpu_percent = 100 * (cpu_s(pid) - before[0]) / IDLE_S
        written = written_bytes(pid, agent.log_path) - before[1]
        resident_mb = counter(pid, "status", "VmRSS") * 1024 / 1e6
        stayed_online = client.status().nodes[0].online
    rows = [
        ["resident, MB", f"{resident_mb:.1f}", f"under {MAX_RESIDENT_MB}"],
        ["CPU, % of a core", f"{cpu_percent:.3f}", f"under {MAX_CPU_PERCENT}"],
        ["written to disk, bytes", str(written), "0"],
    ]
    print_table([f"idle for {IDLE_S} s", "measured", "target"], rows)
    is_light = resident_mb < MAX_RESIDENT_MB and cpu_percent < MAX_CPU_PERCENT and not written
    sys.exit(0 if is_light and stayed_online else 1)


if __name__ == "__main__":
    main()
