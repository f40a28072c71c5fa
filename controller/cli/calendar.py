"""What is booked on each node, and what that leaves of its battery."""

import math
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from typing import Annotated

import typer

from controller.cli.options import Json, seconds
from controller.cli.output import date, print_json, print_table
from controller.cli.servicing import describe_maintenance, describe_season
from controller.client import Client
from controller.errors import NotFoundError
from controller.escaping import printable
from controller.model.duration import format_duration
from controller.views import BookingView, Calendar, NodeCalendar

_CELLS = 36
_MARKS = {"maintenance": "x", "running": "#", "reserved": "=", "queued": "~"}  # the first wins
_FREE, _NODES_LISTED = ".", 8

app = typer.Typer()


@app.command()
def calendar(
    span: Annotated[
        str, typer.Option("--for", metavar="DURATION", help="How far ahead, such as 7d.")
    ] = "1d",
    node: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Only this node; may be repeated.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Show what is booked, and each battery's projected charge."""
    span_s = seconds(span, "--for")
    with Client() as client:
        booked = client.calendar(span_s)
    if unknown := set(node or ()) - {each.id for each in booked.nodes}:
        raise NotFoundError(f"no node has the id {min(unknown)!r}")
    booked.nodes = [each for each in booked.nodes if not node or each.id in node]
    if as_json:
        print_json(booked)
        return
    step = format_duration((booked.end - booked.start).total_seconds() / _CELLS)
    print(f"{date(booked.start)} to {date(booked.end)}; a mark is {step}")
    print(", ".join(f"{mark} {kind}" for kind, mark in _MARKS.items()), end="\n\n")
    rows = ([each.id, _strip(booked, each), *_charges(each)] for each in booked.nodes)
    print_table(["node", "booked", ">battery now", ">at the end"], rows)
    if listed := list(_listed(booked)):
        print()
        print_table(["lease", "is", "from", "until", "on"], listed)
    remarks = [f"AT RISK: {name}: {cause}" for name, cause in booked.at_risk.items()]
    remarks += [*map(describe_maintenance, booked.maintenance), describe_season(booked.season)]
    print("", *map(printable, remarks), sep="\n")


def _strip(booked: Calendar, node: NodeCalendar) -> str:
    def cell(moment: datetime) -> float:
        return _CELLS * (moment - booked.start) / (booked.end - booked.start)

    marks = [_FREE] * _CELLS
    for kind, mark in reversed(_MARKS.items()):
        for each in node.bookings if booked.end > booked.start else ():
            first = min(int(cell(each.start)), _CELLS - 1)
            last = min(max(math.ceil(cell(each.end) - 0.01), first + 1), _CELLS)
            if each.kind == kind:
                marks[first:last] = mark * (last - first)
    return "".join(marks)


def _charges(node: NodeCalendar) -> list[str | None]:
    if node.capacity_j is None:
        return ["mains", None]
    ends_j = node.charge[0][1], node.charge[-1][1]
    return [f"{joules:,.0f} J {joules / (node.capacity_j or 1):4.0%}" for joules in ends_j]


def _listed(booked: Calendar) -> Iterator[list[str]]:
    """Points that share their lease and their times share a row."""
    groups: defaultdict[tuple[datetime, datetime, str, str], list[str]] = defaultdict(list)
    for node in booked.nodes:
        for each in (each for each in node.bookings if each.kind != "maintenance"):
            groups[each.start, each.end, each.request or "(taken)", _kind(each)].append(node.id)
    for (start, end, name, kind), nodes in sorted(groups.items()):
        more = f" and {unsaid} more" if (unsaid := len(nodes) - _NODES_LISTED) > 0 else ""
        since = "now" if start == booked.start else date(start)
        yield [name, kind, since, date(end), " ".join(nodes[:_NODES_LISTED]) + more]


def _kind(booking: BookingView) -> str:
    return f"{booking.kind}, exclusive" if booking.exclusive else booking.kind
