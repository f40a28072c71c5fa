"""What a radio site delivers when it is filled to the ledger's limit.

    python -m benchmarks.radio [SITE] [--air LINKS] [--radio xbee|slip] [--fade-s N] [--margin]

With no site, each run has a generated building of its own. `--margin` also finds the load at which
the site fails, on the same tree: the ledger is told that links carry more, and the mesh is kept
from rerouting or evicting.
"""

import argparse
import itertools
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from benchmarks.intervals import FIRST_SEED, mean
from controller.cli.output import print_table
from controller.inputs.files import read_site
from controller.inputs.links import read_links
from controller.model import radio_link
from controller.model.site import LinkTable, Site
from controller.service.mesh.manager import MeshManager
from controller.testbed.rehearsal import Rehearsal, Result, rehearsal
from node_agent import logs
from tests.support.buildings import corridor

ENOUGH = 0.99
HIGHEST_FACTOR, HALVINGS = 2.6, 4
CORRIDOR_NODES = (10, 20, 40)
MODULES = ("xbee", "slip")


class Run(NamedTuple):
    result: Result
    share_of_limit: float | None  # granted, of a load that fails


class Case(NamedTuple):
    site: Site
    air: LinkTable | None
    seed: int
    seconds: float
    fade_s: float

    def rehearse(self) -> Result:
        with rehearsal(self.site, self.air, self.seed, fade_s=self.fade_s) as rehearsed:
            return rehearsed.run(self.seconds)


def overloaded(case: Case, by: float) -> Result:
    grant = Rehearsal._grant

    def freeze_and_grant(self, *arguments):
        mesh: MeshManager = self.rig.controller.mesh
        mesh._measuring._learn = mesh._estimates.doubt = lambda *_, **__: None
        return grant(self, *arguments)

    with (
        mock.patch.object(radio_link, "USABLE_SHARE", by * radio_link.USABLE_SHARE),
        mock.patch.object(Rehearsal, "_grant", freeze_and_grant),
    ):
        return case.rehearse()


def failing_factor(case: Case) -> float:
    """A multiple of the grant that is too high, within a tenth of the highest that is carried."""
    low, high = 1.0, HIGHEST_FACTOR
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        is_carried = (overloaded(case, middle).delivered or 0) >= ENOUGH
        low, high = (middle, high) if is_carried else (low, middle)
    return high


def measure(case: Case, margin: bool) -> Run:
    return Run(case.rehearse(), 1 / failing_factor(case) if margin else None)


def summary(runs: Sequence[Run]) -> dict[str, object]:
    results = [run.result for run in runs]
    delivered = [result.delivered or 0 for result in results]
    row = {
        "online": f"{sum(r.online for r in results)} of {sum(r.nodes for r in results)}",
        "granted b/s": f"{mean([result.granted_bps for result in results]):,.0f}",
        "delivered": f"{mean(delivered):.2%}",
        "least": f"{min(delivered):.2%}",
        f"under {ENOUGH:.0%}": f"{sum(share < ENOUGH for share in delivered)} of {len(runs)}",
        "falsely offline": sum(len(result.falsely_offline) for result in results),
    }
    if shares := [run.share_of_limit for run in runs if run.share_of_limit]:
        row["granted, of a load that fails"] = f"{mean(shares):.0%}"
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("site", nargs="?", type=Path)
    parser.add_argument("--air", type=Path, help="the site's measured links")
    parser.add_argument("--radio", choices=MODULES, help="default: both")
    parser.add_argument("--minutes", type=float, default=5, help="to send for")
    parser.add_argument("--fade-s", type=float, default=0, help="mean length of a fade")
    parser.add_argument("--runs", type=int, default=5, help="for each row")
    parser.add_argument("--seed", type=int, default=FIRST_SEED, help="of the first run")
    parser.add_argument("--margin", action="store_true", help="four more rehearsals for each run")
    arguments = parser.parse_args()
    if arguments.air and not arguments.site:
        parser.error("--air needs the site whose links it holds")
    logs.configure("error")

    buildings = {f"corridor of {count}": partial(corridor, count) for count in CORRIDOR_NODES}
    if arguments.site:
        given = read_site(arguments.site)
        links = arguments.air and read_links(arguments.air, given)
        buildings = {arguments.site.stem: lambda _: (given, links)}
    modules = [arguments.radio] if arguments.radio else MODULES
    seeds, seconds = itertools.count(arguments.seed), 60 * arguments.minutes
    rows: defaultdict[str, list[Run]] = defaultdict(list)
    for _, name, module in itertools.product(range(arguments.runs), buildings, modules):
        site, air = buildings[name](seed := next(seeds))
        case = Case(site.with_module(module), air, seed, seconds, arguments.fade_s)
        rows[f"{name}, {module}"].append(measure(case, arguments.margin))
    rows["all"] = list(itertools.chain(*rows.values()))
    headings = (f">{heading}" for heading in summary(rows["all"]))
    print_table(
        ["site", *headings], ([name, *summary(runs).values()] for name, runs in rows.items())
    )


if __name__ == "__main__":
    main()
