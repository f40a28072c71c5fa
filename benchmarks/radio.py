"""What the ledger grants on a radio site, beside the highest load that the site delivers.

    python -m benchmarks.radio [SITE ...] [--air LINKS] [--radio xbee|slip] [--minutes N] [--seed N]

Each load is a rehearsal from the same seed, and so on the same tree. For those above the grant,
the ledger is told that links carry more, and the mesh is kept from rerouting or evicting.
With no site, it takes generated buildings.
"""

import argparse
from pathlib import Path
from unittest import mock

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


def overloaded(site: Site, air: LinkTable | None, seed: int, seconds: float, by: float) -> Result:
    grant = Rehearsal._grant

    def freeze_and_grant(self, *arguments):
        mesh: MeshManager = self.rig.controller.mesh
        mesh._learn = mesh._estimates.doubt = lambda *_, **__: None
        return grant(self, *arguments)

    with (
        mock.patch.object(radio_link, "USABLE_SHARE", by * radio_link.USABLE_SHARE),
        mock.patch.object(Rehearsal, "_grant", freeze_and_grant),
        rehearsal(site, air, seed) as rehearsed,
    ):
        return rehearsed.run(seconds)


def measure(site: Site, air: LinkTable | None, seed: int, seconds: float) -> tuple[Result, float]:
    """The rehearsal, and a load that is too high, within a tenth of the grant of the highest."""
    with rehearsal(site, air, seed) as rehearsed:
        result = rehearsed.run(seconds)
    low, high = 1.0, HIGHEST_FACTOR
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        is_carried = (overloaded(site, air, seed, seconds, middle).delivered or 0) >= ENOUGH
        low, high = (middle, high) if is_carried else (low, middle)
    return result, high * result.granted_bps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sites", nargs="*", type=Path)
    parser.add_argument("--air", type=Path)
    parser.add_argument("--radio", choices=["xbee", "slip"], default="xbee")
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    logs.configure("error")
    cases = {f"corridor of {count}": corridor(count, arguments.seed) for count in (10, 20, 40)}
    if arguments.sites:
        sites = {path.stem: read_site(path) for path in arguments.sites}
        cases = {
            name: (site, arguments.air and read_links(arguments.air, site))
            for name, site in sites.items()
        }
    rows = []
    for name, (site, air) in cases.items():
        site = site.with_module(arguments.radio)
        result, limit_bps = measure(site, air, arguments.seed, 60 * arguments.minutes)
        shares = result.delivered or 0, result.granted_bps / limit_bps
        rates = (f"{bps:,.0f}" for bps in (result.granted_bps, limit_bps))
        rows.append([name, result.online, *rates, *(f"{share:.1%}" for share in shares)])
    headings = ["online", "granted b/s", "fails at b/s", "delivered", "granted of that"]
    print_table(["site", *(f">{heading}" for heading in headings)], rows)


if __name__ == "__main__":
    main()
