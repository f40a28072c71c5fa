"""A site on emulated radios, admitted up to its airtime limit, on virtual time.

    python -m benchmarks.radio [--site FILE] [--minutes N]

Every program sends at its full granted rate. Goodput is the samples' charged size, times the hops
they took, on the busiest set of conflicting links; the ceiling is one link sending full frames.
"""

import argparse
import itertools
import tempfile
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np
import structlog

from controller.cli.output import print_table
from controller.inputs.files import read_site
from controller.model import radio_link
from controller.model.request import Request
from controller.model.site import Site
from controller.simulation.scenario import Scenario
from node_agent.clock import Alarm
from node_agent.protocol.limits import SAMPLE_OVERHEAD_BYTES
from node_agent.radio.station import Station
from tests.support.rig import Rig

SAMPLE_BYTES = 40


def fill(rig: Rig, share: float) -> list[str]:
    """Admit points at the nodes in turn, at falling rates, until no more airtime is left."""
    names = []
    capacity_bps = rig.controller.books.ledger.network.capacity_bps.min()
    for rate_bps in (capacity_bps * share / 2**halvings for halvings in range(4)):
        for round_, node in itertools.product(range(8), rig.site.nodes):
            if node.on_radio:
                name, point = f"{node.id}-{rate_bps:.0f}-{round_}", (node.x, node.y)
                asked = Request(
                    id=name,
                    duration_s=1e5,
                    points=[point],
                    rate_bps=rate_bps,
                    cpu_mips=1,
                    power_w=0,
                )
                if rig.submit(asked.with_code(b"sender"), settle_s=0).admitted:
                    names.append(name)
    return names


def send_at_full_rate(rig: Rig, until_s: float) -> Counter[str]:
    taken: Counter[str] = Counter()

    def start(run) -> None:
        def sample() -> None:
            if rig.clock.time() < until_s:
                alarm.set(8 * (SAMPLE_BYTES + SAMPLE_OVERHEAD_BYTES) / run.spec.rate_bps)
                taken[run.spec.request] += 1
                run.listener.on_sample("x" * SAMPLE_BYTES)

        alarm = Alarm(rig.clock, sample)
        alarm.set(rig.random.random())

    for runner in rig.runners.values():
        for run in runner.runs:
            start(run)
    return taken


def measure(site: Site, radio: str, baud: int, share: float, seconds: float) -> list[object]:
    changes = {"link": "radio", "uart_baud": baud, "sensing_range_m": 0.001}
    site = site.model_copy(
        update={"nodes": tuple(n.model_copy(update=changes) for n in site.nodes)}
    )
    sent: Counter[bool] = Counter()
    send = Station.send

    def counted(station, neighbour, frame, on_gone=None):
        sent[frame.urgent] += len(frame.pack())
        return send(station, neighbour, frame, on_gone)

    with (
        tempfile.TemporaryDirectory() as folder,
        structlog.testing.capture_logs() as events,
        mock.patch("tests.support.counting.Counter._tick"),
        mock.patch.object(Station, "send", counted),
    ):
        rig = Rig(site, Path(folder, "state"), events, radio=radio)
        period_s, names = rig.radios.layout.heartbeat_s, fill(rig, share)
        while any(rig.lease(name).state != "running" for name in names):
            rig.run(period_s)
        sent.clear()
        taken = send_at_full_rate(rig, rig.clock.time() + seconds)
        rig.run(seconds)
        control = sent[True] / sent.total()
        rig.run(period_s)  # for those that were under way
        stored = {name: rig.page(name).totals.stored for name in names}
        ledger = rig.controller.books.ledger
        airtime = np.zeros(ledger.network.size)
        for name in names:
            route = ledger.network.routes[ledger.leases[name].hosts[0]]
            bps = 8 * stored[name] * (SAMPLE_BYTES + SAMPLE_OVERHEAD_BYTES) / seconds
            airtime[route.links] += bps * route.airtime_per_bps
        goodput_bps = airtime.max() * radio_link.usable_bps(baud)
        return [
            *(radio, baud, len({ledger.leases[name].hosts for name in names}), period_s),
            f"{1 - ledger.free_airtime.min():.1%}",
            f"{sum(stored.values()) / taken.total():.2%}",
            len(rig.logged("node.offline")),
            f"{goodput_bps:,.0f} of {radio_link.ceiling_bps(baud):,.0f}",
            f"{control:.0%}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--site", type=Path, help="default: the paper's 18-node scenario")
    parser.add_argument("--minutes", type=float, default=10)
    arguments = parser.parse_args()
    site = read_site(arguments.site) if arguments.site else Scenario(1).generate(seed=0)[0]
    headings = [
        "baud",
        "hosts",
        "period s",
        "admitted",
        "delivered",
        "offline",
        "goodput b/s",
        "control",
    ]
    cases = itertools.product(
        [("xbee", 9600), ("xbee", 115_200), ("slip", 115_200)], [1 / 30, 1 / 2.01]
    )
    rows = [measure(site, *module, share, 60 * arguments.minutes) for module, share in cases]
    print_table(["module", *(f">{heading}" for heading in headings)], rows)


if __name__ == "__main__":
    main()
