"""A tenant's commands on leases, and how they print the controller's decision."""

import logging
import re
import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import Json, LeaseId, seconds, start_logging
from controller.cli.output import date, print_lines, print_result, print_table, timestamp, warn
from controller.cli.waiting import await_start
from controller.client import Client
from controller.errors import InputError, VsnError
from controller.escaping import printable
from controller.inputs.files import read_request
from controller.model.idle_life import some_names
from controller.model.request import Request
from controller.model.times import format_duration
from controller.views import MAX_POINTS_EXPLAINED, LeaseState, MoveView, Outcome

EXIT_REJECTED = 3
_POINTS_SHOWN, _HOSTS_SHOWN = 3, 4
# These end up among the settings if they are appended to a file, and no program would mean them.
_TOP_LEVEL_KEYS = ("rate_bps", "memory_kb", "cpu_mips", "power_w", "packages", "on_crash")

app = typer.Typer()
RequestFile = Annotated[Path, typer.Argument(help="The request (TOML or JSON).")]
Explain = Annotated[
    bool, typer.Option("--explain", help="In a rejection, list every blocked point and node.")
]
Start = Annotated[
    str | None, typer.Option(metavar="TIME", help="Reserve it, for such as 22:00 or 'friday 9am'.")
]
Every = Annotated[str | None, typer.Option(metavar="DURATION", help="Repeat it, such as 1d.")]
Times = Annotated[int | None, typer.Option(metavar="N", help="How many runs.")]


@app.command()
def submit(
    file: RequestFile,
    wait: Annotated[bool, typer.Option("--wait", help="Return only once it runs.")] = False,
    queue: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Wait this long at most, such as 2h.")
    ] = None,
    start: Start = None,
    every: Every = None,
    times: Times = None,
    explain: Explain = False,
    as_json: Json = False,
) -> None:
    """Ask for a lease. Exits with 3 if it is rejected."""
    _start_logging()
    request, queue_s = _read(file, start, every, times), seconds(queue, "--queue") if queue else 0
    with Client() as client:
        outcome = client.submit(request, queue_s)
        if not as_json:
            yes = "reserved" if outcome.starts_at else "admitted"
            print_outcome(outcome, yes, "rejected", explain=explain, may_queue=True)
        elif wait and outcome.waits_for:
            print(f"{outcome.id} {next(_times(outcome))}", file=sys.stderr)
        failure = await_start(client, outcome) if wait and outcome.state else ""
    is_granted = outcome.admitted or outcome.state is LeaseState.QUEUED
    _conclude(outcome, as_json, is_granted, wait and bool(outcome.state), failure)


@app.command()
def plan(
    file: RequestFile,
    start: Start = None,
    every: Every = None,
    times: Times = None,
    explain: Explain = False,
    as_json: Json = False,
) -> None:
    """Show what submit would do, and change nothing. Exits with 3 for a rejection."""
    _start_logging()
    request = _read(file, start, every, times)
    with Client() as client:
        outcome = client.plan(request)
    if not as_json:
        print_outcome(outcome, "would be admitted", "would be rejected", True, explain)
    _conclude(outcome, as_json, outcome.admitted)


@app.command()
def update(
    file: RequestFile,
    wait: Annotated[
        bool, typer.Option("--wait", help="Return once it works again; fail if it is rolled back.")
    ] = False,
    start: Start = None,
    every: Every = None,
    times: Times = None,
    explain: Explain = False,
    as_json: Json = False,
) -> None:
    """Give the lease of this id a new program, needs or start. Exits with 3 if refused."""
    _start_logging()
    request = _read(file, start, every, times, needs_id=True)
    with Client() as client:
        before = client.lease(request.id)
        if start and not (before.state is LeaseState.QUEUED and before.run == 1):
            raise InputError(f"--start: {request.id} has already started")
        outcome = client.update(request)
        if before.reserved and before.starts_at and outcome.admitted and not outcome.repeated:
            moved = (outcome.starts_at or datetime.now(UTC)) - before.starts_at
            if abs(moved.total_seconds()) > 1:
                warn(f"this has moved its start, which was {date(before.starts_at)}")
        is_queued = outcome.is_requeued
        if not as_json and (outcome.repeated or is_queued):
            print(f"{outcome.id}: {'updated in the queue' if is_queued else 'nothing has changed'}")
            if outcome.starts_at:
                print(f"  it has a place from {date(outcome.starts_at)}")
        elif not as_json:
            print_outcome(outcome, "updated", "not updated", explain=explain)
            if outcome.admitted and not outcome.starts_at:
                print(f"  ends in {format_duration(client.lease(outcome.id).remaining_s)}")
        is_granted = outcome.admitted or is_queued
        failure = ""
        if wait and is_granted:
            has_restarted = before.state is not LeaseState.QUEUED and not outcome.repeated
            has_restarted = has_restarted and client.lease(outcome.id).revision != before.revision
            failure = await_start(client, outcome, has_restarted=has_restarted)
    _conclude(outcome, as_json, is_granted, wait and is_granted, failure)


@app.command()
def extend(
    name: LeaseId,
    duration: Annotated[str, typer.Argument(help="How much longer, such as 90min.")],
    explain: Explain = False,
    as_json: Json = False,
) -> None:
    """Ask for a lease to end later. If that is refused, it stays as it was."""
    extra_s = seconds(duration, "DURATION")
    with Client() as client:
        outcome = client.extend(name, extra_s)
    if not as_json:
        granted = f"{format_duration(extra_s)} more granted"
        print_outcome(outcome, granted, "not extended", explain=explain)
    _conclude(outcome, as_json, outcome.admitted)


@app.command()
def cancel(name: LeaseId, as_json: Json = False) -> None:
    """End a lease now, or take a request out of the queue. A repeat loses all its runs."""
    with Client() as client:
        lease = client.cancel(name)
    print_result(lease, as_json, f"{lease.id}: {lease.state}")


def _read(
    file: Path, start: str | None, every: str | None, times: int | None, needs_id: bool = False
) -> Request:
    given = {"start": start, "every": every, "times": times}
    instead = {key: value for key, value in given.items() if value is not None}
    request = read_request(file, needs_id=needs_id, instead=instead)
    if request.period_s and not (request.sensor or request.program):
        warn(f"{file}: it names no sensor, so the samples are of each board's own chip")
    if misplaced := [key for key in request.settings or () if key in _TOP_LEVEL_KEYS]:
        warn(
            f"{file}: only the program sees {', '.join(misplaced)} under [settings]; "
            "a key for the controller must stand above that table"
        )
    return request


def _start_logging() -> None:
    """Start logging, with warnings from packing a folder as plain text instead of events."""
    start_logging()
    handler, packing = logging.StreamHandler(), logging.getLogger("controller.inputs.folders")
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    packing.handlers, packing.propagate = [handler], False


def _conclude(
    outcome: Outcome, as_json: bool, is_granted: bool, has_waited: bool = False, failure: str = ""
) -> None:
    """Print the JSON or the state after a wait, and set the exit code."""
    if as_json:
        print(outcome.model_dump_json())
    elif has_waited:
        print(f"{outcome.id}: {outcome.state}", *filter(None, outcome.hosts))
    if failure:
        raise VsnError(failure)
    if not is_granted or (has_waited and not outcome.admitted):
        raise typer.Exit(EXIT_REJECTED)


def print_outcome(
    outcome: Outcome,
    yes: str,
    no: str,
    in_full: bool = False,
    explain: bool = False,
    may_queue: bool = False,
) -> None:
    if outcome.repeated:
        advice = ""
        if outcome.state is LeaseState.FAILED:
            advice = "; `vsn update` starts it again"
        elif outcome.state and outcome.state.is_final:
            advice = "; give it another id to run it again"
        state = "reserved" if outcome.admitted and outcome.starts_at else outcome.state
        print(f"{outcome.id}: submitted before, and {state}{advice}", *_times(outcome), sep="\n  ")
    elif outcome.admitted:
        verdict = f"{outcome.id}: {yes} ({outcome.strategy}, {outcome.decision_ms:g} ms)"
        print(verdict, *_times(outcome), sep="\n  ")
        for point, route in enumerate(outcome.routes):
            via = f", via {' > '.join(route[1:])}" if route[1:] else ""
            print(f"  point {point} on {route[0] if route else 'no host yet'}{via}")
        for each in outcome.handovers:
            print(
                f"  point {each.point} goes on from {each.source} to {each.target} {date(each.at)}"
            )
        for move in outcome.moves:
            print(f"  {describe_move(move)}")
    else:
        verdict = "queued" if may_queue and outcome.state is LeaseState.QUEUED else no
        print(f"{outcome.id}: {verdict}{'' if outcome.blocked else f': {outcome.reason}'}")
        lines = [*_obstacles(outcome, explain), *_advice(outcome, is_queued=verdict != no)]
        if outcome.blocked and (run := re.match(r"run \d+ of .*? does not fit", outcome.reason)):
            lines.insert(0, f"{run[0]}:")
        for line in lines:
            print(f"  {line}")
    if outcome.skipped:
        print_lines(*(f"  skipped: {line}" for line in outcome.skipped))
    if in_full:
        _print_costs(outcome)


def _print_costs(outcome: Outcome) -> None:
    if outcome.woken:
        print(f"  wakes {', '.join(outcome.woken)}")
    if outcome.energy:
        print()
        rows = ([e.node, f"{e.cost_j:,.1f} J", f"{e.left_j:,.0f} J"] for e in outcome.energy)
        print_table(["battery", ">pays", ">left after all leases"], rows)


def describe_move(move: MoveView) -> str:
    point = f"point {move.point} of {move.request}" if move.request else "another tenant's point"
    if move.source and move.target:
        return f"{point} moves from {move.source} to {move.target}"
    return f"{point} goes to {move.target}" if move.target else f"{point} has no host left"


def _obstacles(outcome: Outcome, explain: bool) -> Iterator[str]:
    """Explain a rejection. Points that no node covers come first, since waiting cannot help."""
    points = sorted(outcome.blocked, key=lambda blocked: bool(blocked.hosts))
    most_points, most_hosts = (None, None) if explain else (_POINTS_SHOWN, _HOSTS_SHOWN)
    for blocked in points[:most_points]:
        text = blocked.text or f"point {blocked.point} has no host"  # older controllers send none
        yield printable(f"{text}:" if blocked.hosts else text)
        for host in (shown := blocked.hosts[:most_hosts]):
            causes = (obstacle.text.removeprefix(f"{host.node} ") for obstacle in host.obstacles)
            yield f"  {host.node}: {'; '.join(causes)}"
        if omitted := len(blocked.hosts) - len(shown):
            yield f"  and {omitted} more, which --explain lists"
    if omitted := len(points) - len(points[:most_points]):
        yield f"further blocked points: {omitted}, which --explain lists"
    if len(points) == MAX_POINTS_EXPLAINED:
        yield f"only the first {MAX_POINTS_EXPLAINED} blocked points are counted"


def _times(outcome: Outcome) -> Iterator[str]:
    if outcome.starts_at:
        why = f", at the next check-in of {some_names(outcome.waits_for)}"
        start = f"starts {date(outcome.starts_at)}, in {format_duration(outcome.starts_in_s or 0)}"
        yield start + why if outcome.waits_for else start
    if outcome.warning:
        yield f"warning: {outcome.warning}"
    if outcome.runs:
        yield f"{len(outcome.runs)} runs, the last from {date(outcome.runs[-1])}"


def _advice(outcome: Outcome, is_queued: bool) -> Iterator[str]:
    if outcome.blocked and outcome.hint:
        yield printable(outcome.hint)
    advice = outcome.suggestions
    if is_queued and outcome.starts_at:
        yield from (f"it has a place: {line}, or sooner" for line in _times(outcome))
    elif advice.start_in_s is not None:
        how = ": use --queue"
        if is_queued:
            how = ", which is too late for a place in the queue"
        elif advice.start:
            how = f": use --start '{timestamp(advice.start)}'"
        yield f"it fits in {format_duration(advice.start_in_s)}{how}"
    if advice.duration_s is not None:
        length = format_duration(advice.duration_s)
        yield f"it fits with duration_s = {advice.duration_s:.0f} ({length})"
    if advice.extra_s is not None:
        yield f"an extension by {advice.extra_s:.0f}s fits ({format_duration(advice.extra_s)})"
    if advice.rate_bps is not None:
        yield f"it fits with rate_bps = {advice.rate_bps:.0f}"
