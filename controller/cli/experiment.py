"""The paper's experiments, and the scenarios that they run on."""

import contextlib
import os
import re
import signal
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import structlog
import typer
from rich.console import Console

from controller import optional
from controller.cli.options import positive, start_logging
from controller.errors import InputError
from controller.inputs.writing import site_toml, workload_jsonl
from controller.model.request import MAX_POINTS
from controller.simulation.names import ExperimentName, Sinks
from controller.strategies.catalog import (
    GLOBAL_TIME_LIMIT_S,
    SIMULATED_STRATEGIES,
    SOLVERLESS,
    check_name,
    is_own,
)

if TYPE_CHECKING:
    from controller.simulation.experiments.catalog import Sweep
    from controller.simulation.experiments.run import Result, Run

app = typer.Typer()
log = structlog.get_logger(__name__)

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write in.")]


@app.command()
def experiment(
    name: Annotated[ExperimentName, typer.Argument(help="A table or figure of the paper.")],
    out: Out,
    runs: Annotated[int, typer.Option(min=1, max=10_000, help="Random sites per figure.")] = 10,
    seed: Annotated[int, typer.Option(min=0, max=2**32, help="Seed of the first run.")] = 0,
    strategies: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="Ours, or your own module:Class. Default: the online ones, and in table global.",
        ),
    ] = None,
    time_limit: Annotated[
        float,
        typer.Option(
            callback=positive,
            help="Seconds for each search by global, and each answer of your own strategy.",
        ),
    ] = GLOBAL_TIME_LIMIT_S,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=1024, help="Processes. Default: one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
) -> None:
    """Run or resume one of the paper's experiments. It writes CSV and PNG files."""
    from controller.simulation.experiments.catalog import EXPERIMENTS, Sweep
    from controller.simulation.experiments.run import source_hash

    if scheduler is not None:
        _check_address(scheduler)
        if jobs:
            raise InputError("give --jobs or --scheduler, not both")
    chosen = [] if strategies is None else _strategies(strategies)
    _check_folder(out)
    start_logging()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    own = {each: source_hash(each) for each in chosen if is_own(each)}
    sweeps = {
        key: Sweep(each, chosen or each.strategies, range(seed, seed + runs), time_limit, own)
        for key, each in EXPERIMENTS.items()
        if name in (key, ExperimentName.ALL)
    }
    needed = list(dict.fromkeys(run for sweep in sweeps.values() for run in sweep.runs()))
    optional.require(optional.MATPLOTLIB, "drawing the figures")
    # Without a solver the greedy would decide, and the figures would be mislabelled.
    if solved := sorted({run.strategy for run in needed} - SOLVERLESS - own.keys()):
        optional.require(optional.OR_TOOLS, f"the strategy {solved[0]}")
    results = _results(needed, out / "runs", jobs or len(os.sched_getaffinity(0)), scheduler)
    for key, sweep in sweeps.items():
        _report(key, sweep, results, out)


@app.command()
def scenario(
    number: Annotated[
        int, typer.Argument(min=1, max=100, help="1 to 6 in the paper; each adds 18 nodes.")
    ],
    out: Out,
    sinks: Annotated[Sinks, typer.Option(help="Where to put the sinks.")] = Sinks.SPREAD,
    seed: Annotated[int, typer.Option(min=0, help="The seed, as in an experiment.")] = 0,
    points: Annotated[int, typer.Option(min=1, max=MAX_POINTS, help="Points per request.")] = 3,
) -> None:
    """Save a generated scenario as site.toml and workload.jsonl."""
    from controller.simulation.scenario import Scenario

    _check_folder(out)
    site, workload = Scenario(number, sinks, points).generate(seed)
    texts = {out / "site.toml": site_toml(site), out / "workload.jsonl": workload_jsonl(workload)}
    for path, text in texts.items():
        if path.exists() and path.read_bytes() != text.encode():
            raise InputError(f"{path}: exists already; remove it, or choose another --out")
    out.mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        path.write_text(text, encoding="utf-8")
        print(path)


def _strategies(text: str) -> list[str]:
    """Return each name once: ours in their usual order, and then the user's."""
    names = [check_name(n.strip(), SIMULATED_STRATEGIES, "--strategies") for n in text.split(",")]
    return [name for name in dict.fromkeys([*SIMULATED_STRATEGIES, *names]) if name in names]


def _check_address(scheduler: str) -> None:
    """Refuse a malformed address, which Dask would retry until its timeout."""
    match = re.fullmatch(r"(?:(?:tcp|tls)://)?(?:[\w.-]+|\[[\da-fA-F:]+\]):(\d{1,5})", scheduler)
    if not (match and 0 < int(match[1]) < 2**16):
        raise InputError(f"--scheduler: {scheduler!r} is not a Dask address; use tcp://host:port")


def _check_folder(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"--out: {out} is not a folder")


def _results(
    runs: "list[Run]", folder: Path, jobs: int, scheduler: str | None
) -> "dict[Run, Result]":
    """Load the runs that are stored, and measure and store the others."""
    from rich.progress import MofNCompleteColumn, Progress

    from controller.simulation.experiments import workers
    from controller.simulation.experiments.store import ResultStore

    store = ResultStore(folder)
    results = {run: result for run in runs if (result := store.load(run))}
    missing = [run for run in runs if run not in results]
    log.info("experiment.started", stored=len(results), total=len(runs))
    on_terminal = sys.stderr.isatty()
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, console=Console(stderr=True), speed_estimate_period=3600)
    task = bar.add_task("Runs", completed=len(results), total=len(runs))

    def deliver(run: "Run", result: "Result") -> None:
        store.save(run, result)
        results[run] = result
        bar.advance(task)
        if not on_terminal:
            log.info("experiment.progress", done=len(results), total=len(runs))

    try:
        with bar if on_terminal else contextlib.nullcontext():
            if missing and scheduler is not None:
                workers.measure_on_cluster(missing, deliver, scheduler)
            elif missing:
                workers.measure_here(missing, deliver, jobs)
    except KeyboardInterrupt:
        hint = "run it again to resume"
        log.warning("experiment.interrupted", done=len(results), total=len(runs), hint=hint)
        raise
    return results


def _report(
    name: ExperimentName, sweep: "Sweep", results: "Mapping[Run, Result]", out: Path
) -> None:
    from controller.simulation.experiments import plots
    from controller.simulation.experiments.catalog import write_csv

    if count := sum(results[run]["summary"]["fallbacks"] for run in sweep.runs()):
        log.warning("experiment.fallbacks", name=name, count=count)
    estimates = sweep.estimates(results)
    table, figure = out / f"{name}.csv", out / f"{name}.png"
    write_csv(table, sweep.experiment.x_name, estimates)
    plot = plots.plot_table if name is ExperimentName.TABLE else plots.plot_curves
    plot(figure, sweep.experiment, estimates, sweep.labels(results))
    print(table, figure, sep="\n")
