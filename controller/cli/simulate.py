"""Admission on virtual time."""

import contextlib
import json
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import Json, Strategy, TimeLimit, start_logging
from controller.cli.output import print_summary
from controller.errors import InputError
from controller.inputs.files import read_site, read_workload
from controller.strategies.names import DEFAULT_STRATEGY, DEFAULT_TIME_LIMIT_S

app = typer.Typer()


@app.command()
def simulate(
    site: Annotated[Path, typer.Argument(help="The site file (TOML).")],
    workload: Annotated[Path, typer.Argument(help="The requests (JSON Lines).")],
    strategy: Strategy = DEFAULT_STRATEGY,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT_S,
    trace: Annotated[Path | None, typer.Option(help="Write each decision to this file.")] = None,
    as_json: Json = False,
) -> None:
    """Replay a workload through admission, on virtual time and with no nodes."""
    from controller.admission.tally import Tally
    from controller.model.network import Network
    from controller.service import announce
    from controller.simulation.replay import replay, trace_line
    from controller.strategies.catalog import make_strategy

    start_logging()
    network, arrivals = Network(read_site(site)), read_workload(workload)
    if trace and trace.exists() and (trace.samefile(site) or trace.samefile(workload)):
        raise InputError(f"{trace}: the trace would overwrite this input")
    announce.unreachable(network)
    tally = Tally()
    with trace.open("w", encoding="utf-8") if trace else contextlib.nullcontext() as file:
        for decision in replay(network, arrivals, make_strategy(strategy, time_limit)):
            tally.add(decision)
            announce.fallback(decision)
            if file:
                file.write(json.dumps(trace_line(decision)) + "\n")
    print_summary(tally.summary(), as_json)
