"""A real controller on Mosquitto with 1,080 simulated agents, under a steady stream of leases.

Leases are short and each has one point, since it is their number that fills the histories.
"""

import contextlib
import functools
import itertools
import sqlite3
import sys
from pathlib import Path
from random import Random
from typing import Any

import httpx

from benchmarks.soak import histories, sizes
from benchmarks.soak.verdict import Fill, Readings
from controller.client import Client
from controller.errors import NotFoundError
from controller.inputs.writing import site_toml
from controller.model.request import Request
from controller.service.energy.history import POINTS as HISTORY_POINTS
from controller.service.storage.state_folder import DATABASE_NAME
from controller.simulation.scenario import Scenario
from controller.views import LeaseState
from tests.support.processes import Mosquitto, Process, Processes, wait_for

RETENTION_MB = 1
LEASE_S = 1.5
_SCALE = 60  # times 18 nodes
_REQUESTS_AT_ONCE, _REQUESTS_A_READING = 10, 150
_JUDGED_READINGS = 120  # resident memory goes up and down by 3% over some 20 of them
_MOST_REQUESTS = 70_000
_BATCHES = "table batches: rows"


class _BatteryHistory:
    """Once it is full it is halved, and so seen to shrink."""

    def __init__(self, client: Client, node: str) -> None:
        self._client, self._node, self._most = client, node, 0

    def fill(self) -> Fill:
        held = len(self._client.node(self._node).history) - 1  # the last is the present
        self._most = max(held, HISTORY_POINTS if held < self._most else self._most)
        return Fill(self._most, HISTORY_POINTS)


def _metrics_lines(controller: Process) -> int:
    url, token = controller.env["VSN_URL"], controller.env["VSN_TOKEN"]
    headers = {"Authorization": f"Bearer {token}"}
    response = httpx.get(f"{url}/metrics", headers=headers, timeout=60, trust_env=False)
    return response.raise_for_status().text.count("\n")


def _query(state: Path, sql: str) -> list[Any]:
    uri = f"{(state / DATABASE_NAME).as_uri()}?mode=ro"
    with contextlib.closing(sqlite3.connect(uri, uri=True)) as database:
        return database.execute(sql).fetchall()


def _until_deployed(client: Client, name: str) -> None:
    """So that the stream is as fast as this machine can follow, and no faster."""
    with contextlib.suppress(NotFoundError):  # it was rejected
        wait_for(lambda: client.lease(name).state is not LeaseState.DEPLOYING)


def run(folder: Path) -> Readings:
    site, readings, random = Scenario(_SCALE).generate(seed=0)[0], Readings(), Random(0)
    file, state = folder / "site.toml", folder / "state"
    file.write_text(site_toml(site))
    with Processes(folder) as processes:
        broker = Mosquitto(processes)
        broker.start()
        nodes = processes.nodes(file, broker.url)
        nodes.wait_for_event("nodes.started")
        controller = processes.controller(
            file, "--broker", broker.url, "--retention-mb", RETENTION_MB
        )
        client = controller.client
        wait_for(lambda: all(node.hops is not None for node in client.status().nodes), 120)
        battery = _BatteryHistory(client, site.nodes[-1].id)
        remembered = histories.remembered_requests(len(site.nodes))
        leases, query = 0, functools.partial(_query, state)
        for requests in itertools.count(1):
            near = random.choice(site.nodes)
            asked = Request(
                id=f"lease-{requests:06}", duration_s=LEASE_S, points=[(near.x, near.y)]
            )
            leases += client.submit(asked).admitted
            if requests % _REQUESTS_AT_ONCE == 0:
                _until_deployed(client, asked.id)
            if requests % _REQUESTS_A_READING:
                continue
            fills = sizes.stored_histories(query, 1e6 * RETENTION_MB) | {
                "battery history of a node": battery.fill(),
                "requests that priced remembers": Fill(min(requests, remembered), remembered),
            }
            found = sizes.of_process("controller", controller.popen.pid)
            found |= sizes.of_process("all agents", nodes.popen.pid)
            found |= sizes.of_process("Mosquitto", broker.process.popen.pid)
            found |= {"metrics: lines": _metrics_lines(controller)} | sizes.of_state(state, query)
            # It has a row for each node that has ever hosted, and so may grow up to that.
            found[_BATCHES] = max(found[_BATCHES], len(site.nodes))
            readings.add_fills(leases, fills)
            if readings.were_full(fills):
                readings.add_sizes(leases, found)
            if requests % (10 * _REQUESTS_A_READING) == 0:
                print(
                    f"{leases:,} leases: {found['controller: resident kB']:,.0f} kB",
                    file=sys.stderr,
                )
            if readings.judged == _JUDGED_READINGS or requests >= _MOST_REQUESTS:
                break
        offline = len(controller.events("node.offline"))
    print(f"{len(site.nodes):,} agents, {requests:,} requests, {leases:,} admitted")
    print(f"{offline} nodes taken for offline\n")
    return readings
