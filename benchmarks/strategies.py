"""Requests admitted and decision time for each strategy, against a baseline in the same run.

    python -m benchmarks.strategies INSTANCES [--baseline SCRIPT] [--ahead SCRIPT]

INSTANCES holds a folder per instance, each with a site.toml and a workload.jsonl, as
`vsn scenario` writes them. The part of a folder's name before its first dash is its family.
The baseline is run as `SCRIPT SITE WORKLOAD mixed` and prints a summary like `vsn simulate --json`.
With `--ahead`, `priced` also gets the workload that `SCRIPT WORKLOAD` prints.
Baseline and strategies take turns on each instance, so that a busy spell hits them alike.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

from controller.cli.output import print_table

COUNTS = ("offered", "admitted", "migrations", "fallbacks")


def summary_of(*command: object) -> dict[str, float]:
    return json.loads(subprocess.check_output([sys.executable, *map(str, command)]))


def simulate(
    name: str, files: tuple[Path, Path], arguments: argparse.Namespace, label: str
) -> dict[str, float]:
    options = ["--strategy", name, "--time-limit", 30, "--json"]
    for option, kept_in in (("--trace", arguments.traces), ("--timeline", arguments.timelines)):
        if kept_in:
            options += [option, kept_in / f"{label}.jsonl"]
    return summary_of("-m", "controller", "simulate", *files, *options)


def run_instance(folder: Path, arguments: argparse.Namespace) -> dict[str, dict[str, float]]:
    files, runs = (folder / "site.toml", folder / "workload.jsonl"), {}
    if arguments.baseline:
        runs["baseline"] = summary_of(arguments.baseline, *files, "mixed")
    for name in arguments.strategies:
        runs[name] = simulate(name, files, arguments, f"{name}-{folder.name}")
    if arguments.ahead:
        with tempfile.TemporaryDirectory() as scratch:
            ahead = Path(scratch) / "workload.jsonl"
            ahead.write_bytes(subprocess.check_output([sys.executable, arguments.ahead, files[1]]))
            label = f"priced-ahead-{folder.name}"
            runs["priced, ahead"] = simulate("priced", (files[0], ahead), arguments, label)
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("instances", type=Path)
    parser.add_argument("--baseline", type=Path)
    parser.add_argument("--ahead", type=Path)
    parser.add_argument("--timelines", type=Path, help="keep each timeline in this folder")
    parser.add_argument("--traces", type=Path, help="keep each trace in this folder")
    parser.add_argument("--strategies", nargs="+", default=["mixed", "greedy", "priced"])
    arguments = parser.parse_args()

    totals: defaultdict[str, Counter[str]] = defaultdict(Counter)
    families = {}
    for folder in sorted(path.parent for path in arguments.instances.glob("*/site.toml")):
        family = families[folder] = folder.name.split("-")[0]
        for name, run in run_instance(folder, arguments).items():
            totals[name].update({key: run.get(key, 0) for key in COUNTS})
            totals[name][family] += run["admitted"]
            totals[name]["ms"] += run["decision_ms_mean"] * run["offered"]
            print(folder.name, name, f"{run['decision_ms_mean']:.2f} ms", file=sys.stderr)

    columns = ["admitted", *sorted(set(families.values())), "migrations", "fallbacks"]
    first_ms = next(iter(totals.values()))["ms"]
    rows = [
        [
            name,
            *(total[column] for column in columns),
            f"{total['ms'] / total['offered']:.2f}",
            f"{first_ms / total['ms']:.1f}x",
        ]
        for name, total in totals.items()
    ]
    print_table(["strategy", *(f">{column}" for column in columns), ">mean ms", ">speed"], rows)


if __name__ == "__main__":
    main()
