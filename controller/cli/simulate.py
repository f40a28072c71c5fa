"""The `vsn simulate` command: admission on virtual time."""

import contextlib
import json
import signal
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller import optional
from controller.cli.options import Json, positive, start_logging, strategy_option
from controller.cli.output import print_summary
from controller.errors import InputError
from controller.inputs.files import read_site, read_workload
from controller.model.request import Arrival
from controller.strategies.catalog import (
    DEFAULT_STRATEGY,
    DEFAULT_TIME_LIMIT_S,
    GLOBAL,
    GLOBAL_TIME_LIMIT_S,
    SIMULATED_STRATEGIES,
)

if TYPE_CHECKING:
    from controller.model.network import Network

app = typer.Typer()

_Record = Callable[[dict[str, object]], object]
_TIME_LIMIT_HELP = (
    f"Seconds for a strategy: for each decision (default {DEFAULT_TIME_LIMIT_S:g}), "
    f"or for global's whole search (default {GLOBAL_TIME_LIMIT_S:g})."
)


@app.command()
def simulate(
    site: Annotated[Path, typer.Argument(help="The site file (TOML).")],
    workload: Annotated[Path, typer.Argument(help="The requests (JSON Lines).")],
    strategy: Annotated[str, strategy_option(SIMULATED_STRATEGIES)] = DEFAULT_STRATEGY.value,
    time_limit: Annotated[
        float | None, typer.Option(callback=positive, help=_TIME_LIMIT_HELP)
    ] = None,
    trace: Annotated[Path | None, typer.Option(help="Write each decision to this file.")] = None,
    timeline: Annotated[
        Path | None, typer.Option(help="Write each decision, start and hand-over to this file.")
    ] = None,
    bound: Annotated[
        bool, typer.Option("--bound", help="Add a count that no strategy can exceed.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Replay a workload through admission alone, on virtual time."""
    from controller.admission.selection import with_points
    from controller.model.ledger import Ledger
    from controller.model.network import Network
    from controller.service.leases import announce

    offline = "--bound" if bound else GLOBAL if strategy == GLOBAL else None
    if offline:
        optional.require(optional.OR_TOOLS, "--bound" if bound else "the strategy global")
    start_logging()
    empty = Ledger(network := Network(read_site(site)))
    arrivals = [with_points(empty, each)[0] for each in read_workload(workload)]
    for kind, path in (("trace", trace), ("timeline", timeline)):
        if path and path.exists() and (path.samefile(site) or path.samefile(workload)):
            raise InputError(f"{path}: the {kind} would overwrite this input")
    if trace and timeline and trace.resolve() == timeline.resolve():
        raise InputError(f"{trace}: the trace and the timeline need a file each")
    if offline:
        _require_plain(arrivals, offline)
    if dated := next((each for each in arrivals if each.start), None):
        raise InputError(
            f"{workload}: {dated.id}: start: a simulation has no dates; use start_in_s"
        )
    announce.unreachable(network)
    if strategy == GLOBAL:
        summary = _offline(network, arrivals, time_limit or GLOBAL_TIME_LIMIT_S, trace, timeline)
    else:
        limit_s = time_limit or DEFAULT_TIME_LIMIT_S
        summary = _online(network, arrivals, strategy, limit_s, trace, timeline)
        if bound:
            from controller.simulation.offline.bound import upper_bound
            from controller.simulation.offline.timeline import Timeline

            _end_on_interrupt()
            summary["bound"] = upper_bound(Timeline(network, arrivals))
    print_summary(summary, as_json)


def _require_plain(arrivals: Sequence[Arrival], asker: str) -> None:
    for arrival in arrivals:
        for key in ("start_in_s", "every_s", "nearest", "exclusive"):
            if getattr(arrival, key):
                raise InputError(f"{asker} cannot model {key}, which request {arrival.id!r} has")


def _online(
    network: "Network",
    arrivals: Sequence[Arrival],
    strategy: str,
    time_limit_s: float,
    trace: Path | None,
    timeline: Path | None,
) -> dict[str, float]:
    from controller.admission.tally import Tally
    from controller.service.leases import announce
    from controller.simulation.replay import Change, play, trace_line
    from controller.strategies.catalog import make_strategy

    tally = Tally()
    with contextlib.ExitStack() as stack:
        chosen = stack.enter_context(contextlib.closing(make_strategy(strategy, time_limit_s)))
        chosen.start()  # before an old trace is overwritten
        to_trace, to_timeline = (stack.enter_context(_tracing(path)) for path in (trace, timeline))
        for step in play(network, arrivals, chosen):
            if to_timeline:
                to_timeline(trace_line(step))
            if isinstance(step, Change):
                tally.add_turn(step.turn)
                continue
            tally.add(step)
            announce.fallback(step.request.id, step.fallback)
            if to_trace:
                to_trace(trace_line(step))
    return tally.summary()


def _offline(
    network: "Network",
    arrivals: Sequence[Arrival],
    time_limit_s: float,
    trace: Path | None,
    timeline: Path | None,
) -> dict[str, float]:
    from controller.simulation.offline.optimum import check_modelled, optimise

    check_modelled(network, arrivals)  # before an old trace is overwritten
    _end_on_interrupt()
    with _tracing(trace) as to_trace, _tracing(timeline) as to_timeline:
        optimum = optimise(network, arrivals, time_limit_s)
        for record in filter(None, (to_trace, to_timeline)):
            for line in optimum.trace():
                record(line)
    return optimum.summary()


@contextlib.contextmanager
def _tracing(trace: Path | None) -> Iterator[_Record | None]:
    if trace is None:
        yield None
        return
    with trace.open("w", encoding="utf-8") as file:
        yield lambda line: file.write(json.dumps(line) + "\n")


def _end_on_interrupt() -> None:
    """Let Ctrl-C end the process at once. Python's handler would wait for the solver to return."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
