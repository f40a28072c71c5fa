"""A tenant's commands on leases."""

import logging
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import Json, LeaseId, seconds, start_logging
from controller.cli.outcomes import print_outcome
from controller.cli.output import date, print_json, warn
from controller.client import Client
from controller.errors import InputError, VsnError
from controller.inputs.files import read_request
from controller.model.duration import format_duration
from controller.model.request import Request
from controller.views import LeaseState, Outcome

EXIT_REJECTED = 3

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
        failure = _await_start(client, outcome) if wait and outcome.state else ""
    is_granted = outcome.admitted or outcome.state is LeaseState.QUEUED
    _conclude(outcome, as_json, wait and bool(outcome.state), failure, is_granted)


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
        verdicts = "would be admitted", "would be rejected"
        _finish(client.plan(request), as_json, explain, *verdicts, in_full=True)


@app.command()
def update(
    file: RequestFile,
    wait: Annotated[bool, typer.Option("--wait", help="Return only once it runs anew.")] = False,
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
            raise InputError(f"--start: {request.id} has begun")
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
        failure = _await_start(client, outcome) if wait and is_granted else ""
    _conclude(outcome, as_json, wait and is_granted, failure, is_granted)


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
        _finish(
            client.extend(name, extra_s),
            as_json,
            explain,
            f"{format_duration(extra_s)} more granted",
            "not extended",
        )


@app.command()
def cancel(name: LeaseId, as_json: Json = False) -> None:
    """End a lease now, with all its runs, or take a request out of the queue."""
    with Client() as client:
        lease = client.cancel(name)
    if as_json:
        print_json(lease)
    else:
        print(f"{lease.id}: {lease.state}")


def _read(
    file: Path, start: str | None, every: str | None, times: int | None, needs_id: bool = False
) -> Request:
    given = {"start": start, "every": every, "times": times}
    instead = {key: value for key, value in given.items() if value is not None}
    return read_request(file, needs_id=needs_id, instead=instead)


def _start_logging() -> None:
    """What packing a folder has to say is for a person, and no event."""
    start_logging()
    handler, packing = logging.StreamHandler(), logging.getLogger("controller.inputs.folders")
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    packing.handlers, packing.propagate = [handler], False


def _conclude(
    outcome: Outcome, as_json: bool, has_waited: bool, failure: str, is_granted: bool
) -> None:
    if as_json:
        print(outcome.model_dump_json())
    elif has_waited:
        print(f"{outcome.id}: {outcome.state}", *filter(None, outcome.hosts))
    if failure:
        raise VsnError(failure)
    if not is_granted or (has_waited and not outcome.admitted):
        raise typer.Exit(EXIT_REJECTED)


def _finish(
    outcome: Outcome, as_json: bool, explain: bool, yes: str, no: str, in_full: bool = False
) -> None:
    if as_json:
        print(outcome.model_dump_json())
    else:
        print_outcome(outcome, yes, no, in_full, explain)
    if not outcome.admitted:
        raise typer.Exit(EXIT_REJECTED)


def _await_start(client: Client, outcome: Outcome) -> str:
    """Brings the outcome up to date. Returns why an admitted lease did not run, if it did not."""
    lease = client.wait(outcome.id)
    outcome.state, outcome.admitted, outcome.reason = (
        lease.state,
        lease.duration_s > 0,
        lease.reason,
    )
    if not outcome.admitted:
        return ""
    outcome.hosts, outcome.blocked = lease.hosts, []
    outcome.starts_at = outcome.starts_in_s = None
    if lease.state in (LeaseState.RUNNING, LeaseState.COMPLETED):
        return ""
    return f"{lease.id} is {lease.state}: {lease.reason}".removesuffix(": ")
