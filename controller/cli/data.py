"""A lease's samples."""

import csv
import functools
import sys
from typing import Annotated

import typer

from controller.cli.options import LeaseId
from controller.cli.output import warn
from controller.client import Client
from controller.errors import InputError
from controller.views import DataTotals, LeaseState, SampleView

app = typer.Typer()


@app.command()
def data(
    name: LeaseId,
    follow: Annotated[bool, typer.Option("--follow", help="Go on until the lease ends.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    raw: Annotated[
        bool,
        typer.Option("--raw", help="In CSV, put no quote before what looks like a formula."),
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON Lines (default).")] = False,
) -> None:
    """Print a lease's samples. Losses and crashes are told on standard error."""
    if as_csv and as_json:
        raise InputError("choose --csv or --json, not both")
    with Client() as client:
        client.lease(name)  # so that an unknown id prints no heading
        table, quoted = csv.writer(sys.stdout), 0
        if as_csv:
            table.writerow(SampleView.model_fields)
        for sample in client.samples(name, follow=follow):
            if as_csv:
                cells = list(sample.model_dump(mode="json").values())
                row = cells if raw else list(map(inert, cells))
                quoted += row != cells
                table.writerow(row)
            else:
                print(sample.model_dump_json())
            if follow:
                sys.stdout.flush()
        read = functools.partial(client.lease, name)
        lease = client.patiently(read) if follow else read()
    if quoted:
        warn(f"rows with a ' before what looks like a formula: {quoted:,}; --raw leaves it out")
    for line in [*losses(lease.data), *lease.data.last_error.splitlines()]:
        warn(line)
    if lease.state is LeaseState.FAILED:
        print(f"warning: {lease.id} has failed: {lease.reason}", file=sys.stderr)


def losses(totals: DataTotals) -> list[str]:
    counts = {
        "lines were dropped, being over rate_bps or too long": totals.dropped,
        "samples were lost when a node's buffer overflowed": totals.lost,
        "old samples were deleted to keep within the retention limit": totals.pruned,
    }
    return [f"{count:,} {what}" for what, count in counts.items() if count]


def inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets a quote before it. Numbers do not."""
    if not isinstance(cell, str) or not cell.lstrip().startswith(("=", "+", "-", "@")):
        return cell
    try:
        float(cell)
    except ValueError:
        return f"'{cell}"
    return cell
