"""The boards of this benchmark, on the rig."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.soak.programs import HabitRunner
from controller.model.request import Request
from controller.model.site import Site
from controller.testbed.rig import Rig
from node_agent import logs

HOUR_S, DRIFT = 3600, 50e-6
_BOARD = {"battery_j": 360_000, "idle_w": 1.1}
WAYS = {
    "stays up": _BOARD | {"sleep_w": 1.1, "wake_j": 0},
    "suspend": _BOARD | {"sleep_w": 0.25, "wake_j": 1, "check_in_s": HOUR_S},
    "power cut": _BOARD | {"sleep_w": 0.03, "wake_j": 66, "check_in_s": HOUR_S, "boot_s": 60},
}


@contextlib.contextmanager
def running(site: Site, way: str, seed: int, **options: Any) -> Iterator[Rig]:
    logs.configure("error")
    nodes = tuple(node.model_copy(update=WAYS[way]) for node in site.nodes)
    site = site.model_copy(update={"nodes": nodes})
    with tempfile.TemporaryDirectory() as folder:
        rig = Rig(site, Path(folder, "state"), HabitRunner, seed, site.radio.module, **options)
        for node in rig.nodes.values():
            node.board.drift = rig.random.uniform(-DRIFT, DRIFT)
        try:
            yield rig
        finally:
            rig.stop_controller()


def run_to(rig: Rig, site_s: float) -> None:
    assert rig.controller
    rig.run(max(rig.controller.clock.real_seconds_until(site_s), 0))


def submit(rig: Rig, request: Request) -> bool:
    """Ask for a lease whose program prints a count every ten seconds."""
    request = request.model_copy(update={"settings": {"habit": "counts"}}).with_code(b"count")
    return rig.finish(rig.requests.submit(request, advise=False)).admitted
