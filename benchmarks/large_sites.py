"""Checking, starting and rerouting on 10,000 nodes against 1,000 of the same density.

    python -m benchmarks.large_sites [KIND ...]

A kind takes about two minutes. Each figure is the CPU time of a real `vsn` process, idle ticks
included. The controller runs on Mosquitto. One client sends the heartbeats of all nodes, and obeys
no command.
"""

import argparse
import math
import os
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from paho.mqtt.client import CallbackAPIVersion, Client

from benchmarks.load import usage
from controller.cli.output import print_table
from controller.client import Client as ApiClient
from controller.inputs.writing import site_toml
from controller.model.grid import Grid, distances_m
from controller.model.request import Request
from controller.model.site import Equipment, Node, Radio, Site
from node_agent.protocol import json_codec, topics
from node_agent.protocol.messages import Heartbeat
from tests.support.processes import VSN, Mosquitto, Processes

SIZES, MOST_RATIO, MOST_MB = (1000, 10_000), 15, 2000
LEASES, VICTIMS, PATIENCE_S = 4, 3, 600
DECISIONS = FIRST, LATER = f"admit the first {LEASES}", "one decision"  # these have no target
AT_ONCE = 500  # heartbeats; Mosquitto drops what a client is more than 1,000 behind with
HEARD_WITHIN_M = 45  # on a site with measured links


class Kind(NamedTuple):
    side_m: float = 1800  # at 10,000 nodes
    nodes_per_sink: int = 10_000
    link: str = "mqtt"
    is_measured: bool = False


KINDS = {
    "one-sink": Kind(),
    "many-sinks": Kind(nodes_per_sink=100),
    "dense": Kind(side_m=100),
    "measured": Kind(is_measured=True),
    "ip": Kind(link="ip"),
    "radio": Kind(nodes_per_sink=100, link="radio"),
}


def write_site(kind: Kind, size: int, folder: Path) -> Site:
    side_m = kind.side_m * math.sqrt(size / SIZES[-1])
    at = np.random.default_rng(0).uniform(0, side_m, (size, 2)).round(2)
    at[0] = side_m / 2
    sinks = math.ceil(size / kind.nodes_per_sink)
    site = Site(
        radio=Radio(links="links.csv" if kind.is_measured else None),
        defaults=Equipment(link=kind.link),
        nodes=tuple(
            Node(id=f"n{number}", x=x, y=y, sink=number < sinks, link=kind.link)
            for number, (x, y) in enumerate(at.tolist())
        ),
    )
    (folder / "site.toml").write_text(site_toml(site))
    if kind.is_measured:
        (folder / "links.csv").write_text("src,dst,pdr\n" + "".join(link_rows(at)))
    return site


def link_rows(at: np.ndarray) -> Iterator[str]:
    random = np.random.default_rng(0)
    for senders, near in Grid(at, HEARD_WITHIN_M).groups(at):
        for sender in senders:
            fade = distances_m(at[near].T, at[sender]) / HEARD_WITHIN_M
            ratios = np.minimum(4 * (1 - fade) * random.uniform(0.7, 1.3, near.size), 1)
            for receiver, pdr in zip(near, ratios, strict=True):
                if pdr >= 0.01 and receiver != sender:
                    yield f"n{sender},n{receiver},{pdr:.2f}\n"


class Fleet:
    def __init__(self, site: Site, port: int) -> None:
        self._site, self._beat = site, 0
        self._client = Client(CallbackAPIVersion.VERSION2)
        self._client.connect("127.0.0.1", port)
        self._client.loop_start()

    def report(self, node: str, period_s: float = 3600) -> None:
        """A node counts as dead once it has been silent for a few of its periods."""
        self._beat += 1
        beat = Heartbeat(1, self._beat, 0, 0, period_s, False, 0, None, 0, 0)
        topic = topics.up(self._site.name, node)
        self._client.publish(topic, json_codec.encode(beat)).wait_for_publish()

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()


class Run:
    def __init__(self, kind: Kind, size: int, processes: Processes) -> None:
        self.cpu_s: dict[str, float] = {}
        self.peak_mb = 0.0
        self._processes, self._file = processes, processes.folder / "site.toml"
        self._site = write_site(kind, size, processes.folder)
        self._random = np.random.default_rng(0)

    def check(self, step: str, *options: object) -> None:
        command = [*VSN, "site", "check", self._file, *map(str, options)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
            _, status, used = os.wait4(child.pid, 0)
        assert status == 0, command
        self.cpu_s[step] = used.ru_utime + used.ru_stime
        self.peak_mb = max(self.peak_mb, used.ru_maxrss * 1.024e-3)

    def serve(self) -> None:
        broker = Mosquitto(self._processes)
        broker.start()
        fleet = Fleet(self._site, broker.port)
        with self._controller("start, fresh", broker, fleet) as controller:
            self._until_prepared(controller)
            with self._timed(FIRST, controller):
                for _ in range(LEASES):
                    assert controller.client.submit(self._request()).admitted
            with self._timed(LATER, controller, times=10):
                for _ in range(10):
                    controller.client.plan(self._request())
            victims = busiest(controller.client.status().nodes)
            for step, period_s in ("a node dies", 0.05), ("it returns", 3600):
                with self._timed(step, controller, times=len(victims)):
                    for victim in victims:
                        self._reroute(controller, fleet, victim, period_s)
        with self._controller("start, used", broker, fleet):
            pass
        fleet.close()

    @contextmanager
    def _controller(self, step: str, broker: Mosquitto, fleet: Fleet) -> Iterator:
        state = self._processes.folder / "state"
        options = ["--site", self._file, "--state", state, "--port", 0, "--broker", broker.url]
        controller = self._processes.start(*VSN, "controller", *options)
        await_events(controller, "broker.connected", 1)
        url = controller.wait_for_event("controller.started")["url"]
        controller.client = ApiClient(url, (state / "operator.token").read_text().strip())
        for count, node in enumerate(self._site.nodes, start=1):
            fleet.report(node.id)
            if count % AT_ONCE == 0:
                await_events(controller, "node.online", count)
        assert not any(node.holds for node in controller.client.status().nodes)
        self.cpu_s[step] = usage(controller.popen.pid)[0]
        yield controller
        status = Path(f"/proc/{controller.popen.pid}/status").read_text()
        self.peak_mb = max(self.peak_mb, int(status.split("VmHWM:")[1].split()[0]) * 1.024e-3)
        controller.stop()

    @contextmanager
    def _timed(self, step: str, controller, times: int = 1) -> Iterator[None]:
        before_s = usage(controller.popen.pid)[0]
        yield
        self.cpu_s[step] = (usage(controller.popen.pid)[0] - before_s) / times

    def _reroute(self, controller, fleet: Fleet, node: str, period_s: float) -> None:
        before = logged(controller, "routes.rebuilt")
        fleet.report(node, period_s)
        await_events(controller, "routes.rebuilt", before + 1)
        self._until_prepared(controller)

    def _until_prepared(self, controller) -> None:
        """The strategy gets ready for new routes at the next tick, and a request waits for that."""
        time.sleep(0.3)
        controller.client.plan(self._request())

    def _request(self) -> Request:
        nodes = [self._site.nodes[each] for each in self._random.choice(len(self._site.nodes), 3)]
        name, points = f"r{self._random.integers(1e9)}", [(node.x, node.y) for node in nodes]
        return Request(id=name, points=points, duration_s=3600, rate_bps=100)


def logged(controller, event: str) -> int:
    return controller.log_path.read_bytes().count(f'"{event}"'.encode())


def await_events(controller, event: str, count: int) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while logged(controller, event) < count:
        assert controller.popen.poll() is None, controller.log_path.read_text()[-2000:]
        assert time.monotonic() < deadline, f"no {event} within {PATIENCE_S} s"
        time.sleep(0.05)


def busiest(nodes: list) -> list[str]:
    """The sinks that most nodes send to, or the relays if there is but one sink."""
    hops = 0 if sum(node.sink for node in nodes) > 1 else 1
    head: dict[str, str] = {}
    for node in sorted((node for node in nodes if node.hops), key=lambda node: node.hops):
        head[node.id] = node.id if node.hops == hops else head.get(node.parent, node.parent)
    ranked = [name for name, _ in Counter(head.values()).most_common(VICTIMS)]
    return ranked or [node.id for node in nodes[-VICTIMS:]]


def measure(kind: Kind, size: int) -> Run:
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        run = Run(kind, size, processes)
        run.check("check")
        run.check("check --json --map", "--json", "--map", Path(folder) / "map.png")
        run.serve()
    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", default=["one-sink"], help=f"of {', '.join(KINDS)}")
    names = parser.parse_args().kinds
    if unknown := set(names) - KINDS.keys():
        parser.error(f"no such kind: {', '.join(sorted(unknown))}")
    for name in names:
        small, large = (measure(KINDS[name], size) for size in SIZES)
        rows = []
        for step, small_s in small.cpu_s.items():
            ratio = large.cpu_s[step] / max(small_s, 1e-3)
            verdict = f"over {MOST_RATIO}x" if ratio > MOST_RATIO and step not in DECISIONS else ""
            rows.append(
                [step, f"{small_s:.3f}", f"{large.cpu_s[step]:.3f}", f"{ratio:.1f}x", verdict]
            )
        verdict = f"over {MOST_MB}" if large.peak_mb > MOST_MB else ""
        rows.append(["peak MB", f"{small.peak_mb:.0f}", f"{large.peak_mb:.0f}", "", verdict])
        print_table([f"{name}: CPU s", *(f">{size:,}" for size in SIZES), ">ratio", ""], rows)
        print(flush=True)


if __name__ == "__main__":
    main()
