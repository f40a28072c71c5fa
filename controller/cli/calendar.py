"""Commands that show the calendar, and that put maintenance and battery service in it."""

import math
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from typing import Annotated

import typer

from controller import views
from controller.cli.listing import subcommands
from controller.cli.options import Json, seconds
from controller.cli.output import date, print_json, print_result, print_table, warn
from controller.client import Client
from controller.errors import InputError, NotFoundError
from controller.escaping import printable
from controller.inputs.validation import validated
from controller.model.times import format_duration, parse_moment

_CELLS = 36
_MARKS = {"maintenance": "x", "running": "#", "reserved": "=", "queued": "~"}  # the first wins
_FREE, _NODES_LISTED = ".", 8

app = typer.Typer()
season_app = subcommands("Plan the time between battery services.")
maintenance_app = subcommands("Book nodes out for a time.")
app.add_typer(season_app, name="season")
app.add_typer(maintenance_app, name="maintenance")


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
    print_table(["node", "booked", ">battery now", ">at the end", "empty by"], rows)
    if listed := list(_listed(booked)):
        print()
        print_table(["lease", "is", "from", "until", "on"], listed)
    remarks = [f"AT RISK: {name}: {cause}" for name, cause in booked.at_risk.items()]
    remarks += [*map(describe_maintenance, booked.maintenance), describe_season(booked.season)]
    if short := [each.id for each in booked.nodes if each.misses_service]:
        remarks.append(describe_missed_service(short))
    print("", *map(printable, remarks), sep="\n")


def _strip(booked: views.Calendar, node: views.NodeCalendar) -> str:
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


def _charges(node: views.NodeCalendar) -> list[str | None]:
    if node.capacity_j is None:
        return ["mains", None, None]
    ends_j = node.charge[0][1], node.charge[-1][1]
    ends = [f"{joules:,.0f} J {joules / (node.capacity_j or 1):4.0%}" for joules in ends_j]
    return [*ends, date(node.empty_at) if node.empty_at else None]


def describe_missed_service(nodes: list[str]) -> str:
    return f"BATTERIES THAT RUN OUT BEFORE THE NEXT SERVICE: {_some(nodes)}"


def _some(nodes: list[str]) -> str:
    more = f" and {omitted} more" if (omitted := len(nodes) - _NODES_LISTED) > 0 else ""
    return " ".join(nodes[:_NODES_LISTED]) + more


def _listed(booked: views.Calendar) -> Iterator[list[str]]:
    """Yield the table of bookings. Points with the same lease and times share a row."""
    groups: defaultdict[tuple[datetime, datetime, str, str], list[str]] = defaultdict(list)
    for node in booked.nodes:
        for each in (each for each in node.bookings if each.kind != "maintenance"):
            groups[each.start, each.end, each.request or "(taken)", _kind(each)].append(node.id)
    for (start, end, name, kind), nodes in sorted(groups.items()):
        since = "now" if start == booked.start else date(start)
        yield [name, kind, since, date(end), _some(nodes)]


def _kind(booking: views.BookingView) -> str:
    return f"{booking.kind}, exclusive" if booking.exclusive else booking.kind


@season_app.command("start")
def start_season(
    node: Annotated[
        list[str] | None,
        typer.Option(metavar="ID", help="Only this one has a new battery; may be repeated."),
    ] = None,
    no_batteries: Annotated[
        bool, typer.Option("--no-batteries", help="No battery is new; change only the date.")
    ] = False,
    service: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="The next service, such as 2027-06-01 or 'in 90d'. Default: as the site says.",
        ),
    ] = None,
    reset_quotas: Annotated[
        bool, typer.Option("--reset-quotas", help="Reset each tenant's energy usage.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Count the batteries as full, and set the date of the next service."""
    if node and no_batteries:
        raise InputError("give --node or --no-batteries, not both")
    keys = {
        "batteries": [] if no_batteries else node or None,
        "service_at": service and _moment(service, "--service", date_is_enough=True),
        "reset_quotas": reset_quotas,
    }
    with Client() as client:
        change = client.start_season(validated(views.NewSeason, keys, "season"))
    lines = [
        f"a season has started; batteries counted as full: {len(change.batteries):,}",
        describe_season(change.season),
    ]
    if change.quotas_reset:
        lines.append("each tenant's energy usage is reset")
    print_result(change, as_json, *lines)


@maintenance_app.command()
def book(
    nodes: Annotated[list[str], typer.Argument(metavar="ID...", help="The nodes' ids.")],
    span: Annotated[str, typer.Option("--for", metavar="DURATION", help="Such as 2h.")],
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="Such as 'tomorrow 09:00'. Default: now.")
    ] = None,
    note: Annotated[str, typer.Option(help="Tenants see it too.")] = "",
    as_json: Json = False,
) -> None:
    """Book nodes out, so they neither host nor relay. Their bookings move if they can."""
    keys = {"nodes": nodes, "duration_s": seconds(span, "--for"), "note": note}
    wanted = keys | {"start": start and _moment(start, "--start")}
    with Client() as client:
        booked = client.book_maintenance(validated(views.NewMaintenance, wanted, "maintenance"))
    print_result(booked, as_json, describe_maintenance(booked))
    if booked.affected:
        warn(f"no way around it was found for {', '.join(booked.affected)}; their tenants are told")


@maintenance_app.command()
def cancel(
    number: Annotated[int, typer.Argument(metavar="ID", help="As `vsn calendar` shows it.")],
    as_json: Json = False,
) -> None:
    """Cancel maintenance, or end it early."""
    with Client() as client:
        cancelled = client.cancel_maintenance(number)
    print_result(cancelled, as_json, f"maintenance {cancelled.id}: cancelled")


def describe_maintenance(booked: views.MaintenanceView) -> str:
    when, note = f"{date(booked.start)} to {date(booked.end)}", booked.note and f" ({booked.note})"
    return f"maintenance {booked.id}: {' '.join(booked.nodes)}, {when}{note}"


def describe_season(season: views.SeasonView) -> str:
    if season.service_at is None or season.service_in_s is None:
        return "no battery service is planned"
    when, wait = date(season.service_at), format_duration(abs(season.service_in_s))
    if season.service_in_s > 0:
        return f"next battery service: {when}, in {wait}"
    return f"SERVICE OVERDUE since {when}, {wait} ago; after it, run `vsn season start`"


def _moment(text: str, option: str, date_is_enough: bool = False) -> datetime:
    try:
        return parse_moment(text, date_is_enough=date_is_enough)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None
