"""The command line of the sleep benchmark."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks import sleep
from benchmarks.intervals import FIRST_SEED
from benchmarks.sleep import idle, leases, mesh
from controller.cli.output import print_table
from controller.inputs.files import read_site, read_workload
from controller.inputs.links import read_links
from controller.simulation.scenario import Scenario, Sinks
from tests.support.buildings import corridor


def main() -> None:
    parser = argparse.ArgumentParser(description=sleep.__doc__.splitlines()[0])
    parser.add_argument("part", choices=("idle", "leases", "mesh"))
    parser.add_argument(
        "paths",
        nargs="*",
        type=Path,
        help="a site file, or for leases, folders with site.toml and workload.jsonl; "
        "default: generated ones",
    )
    parser.add_argument("--air", type=Path, help="the site's measured links")
    parser.add_argument("--radio", choices=("xbee", "slip"), default="xbee")
    parser.add_argument("--check-ins", type=int, default=24)
    parser.add_argument("--runs", type=int, default=2, help="for mesh and generated leases")
    parser.add_argument("--seed", type=int, default=FIRST_SEED, help="of the first run")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    seeds, paths = range(arguments.seed, arguments.seed + arguments.runs), arguments.paths
    if arguments.part == "leases":
        given = [(read_site(p / "site.toml"), read_workload(p / "workload.jsonl")) for p in paths]
        instances = given or [Scenario(1, list(Sinks)[seed % 2]).generate(seed) for seed in seeds]
        print_table(leases.HEADINGS, leases.rows(instances, arguments.jobs))
        return
    site, air = (read_site(paths[0]), None) if paths else corridor(20, arguments.seed)
    site = site.with_link("radio").with_module(arguments.radio)
    air = read_links(arguments.air, site) if arguments.air else air
    if arguments.part == "idle":
        print_table(idle.HEADINGS, idle.rows(site, air, arguments.seed, arguments.check_ins))
        return
    with ProcessPoolExecutor(arguments.jobs) as pool:
        rows = pool.map(partial(mesh.row, site, air, count=arguments.check_ins), seeds)
        print_table(mesh.HEADINGS, rows)


if __name__ == "__main__":
    main()
