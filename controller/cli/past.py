"""Commands that look back: events, leases and usage."""

import functools
import json
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Annotated

import typer

from controller.cli import options
from controller.cli.options import Json, Since, Until
from controller.cli.output import print_csv, print_json, print_table, timestamp, warn
from controller.client import Client
from controller.connection import POLL_S
from controller.errors import InputError, NotFoundError
from controller.escaping import printable
from controller.model.idle_life import some_names
from controller.model.period import Period
from controller.model.times import format_duration
from controller.record_views import LeaseSummary
from controller.views import PAGE_EVENTS, EventPage, EventView, LeaseState, Level, TenantView

_LAST_EVENTS = 100
_OPTIONAL = EventView.model_fields  # of other fields, a null says something
_CSV_COLUMNS = "name", "since", "until", "point_hours", "used_j", "promised_j", "points", "revoked"
_PERIOD_COLUMNS = _CSV_COLUMNS[:5]  # the others are of now

app = typer.Typer()
Node = Annotated[str | None, typer.Option(metavar="ID", help="Filter by node.")]


@app.command()
def events(
    follow: Annotated[bool, typer.Option("--follow", help="Go on until interrupted.")] = False,
    since: Since = None,
    until: Until = None,
    request: Annotated[str | None, typer.Option(metavar="ID", help="Filter by lease.")] = None,
    node: Node = None,
    level: Annotated[Level, typer.Option(help="The lowest level to show.")] = Level.INFO,
    last: Annotated[
        int | None,
        typer.Option(
            min=1, max=10**9, help="How many past events. Default: 100, or all of a period."
        ),
    ] = None,
    commands: Annotated[
        bool | None,
        typer.Option(
            help="Show each command to a node, and its answer. Default: only with --json."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Show the controller's events. With --json, as JSON Lines."""
    period = options.period(since, until, follow)
    is_cut = not (last or period.is_bounded)
    last = _LAST_EVENTS if is_cut else last
    with Client() as client:
        _warn_if_unknown(client, node)
        read = functools.partial(
            client.events,
            request=request,
            node=node,
            level=level,
            since=period.since,
            until=period.until,
            commands=as_json if commands is None else commands,
        )
        if last and last <= PAGE_EVENTS and not period.is_bounded:
            page = read(limit=last)
            if is_cut and len(page.events) == last:
                print(f"only the last {last} events; --since or --last shows more", file=sys.stderr)
            _print_events(page.events, as_json)
        else:
            page = _print_all_events(read, period, last, as_json)
        while follow:
            is_over = time.time() > period.unix_s[1]
            page = client.retrying(functools.partial(read, page.cursor))
            _print_events(page.events, as_json)
            if len(page.events) < PAGE_EVENTS:
                follow = not is_over
                time.sleep(POLL_S)


@app.command()
def leases(
    text: Annotated[
        str | None, typer.Argument(help="Only those with this in their id, tenant or reason.")
    ] = None,
    since: Since = None,
    until: Until = None,
    state: Annotated[
        list[str] | None, typer.Option(metavar="STATE", help="Filter by state; may be repeated.")
    ] = None,
    tenant: Annotated[str | None, typer.Option(metavar="NAME", help="Filter by tenant.")] = None,
    node: Node = None,
    as_json: Json = False,
) -> None:
    """List present and past leases, oldest first. A tenant sees only its own.

    The controller keeps the last 10,000 that ended. --node finds past and booked hosts, but not
    relays.
    """
    period = options.period(since, until)
    if unknown := set(states := state or []).difference(known := ["reserved", *LeaseState]):
        raise InputError(f"--state: {min(unknown)!r} is none of {', '.join(known)}")
    only = states[0] if len(states) == 1 and states != ["reserved"] else None
    with Client() as client:
        _warn_if_unknown(client, node)
        every = client.leases(text, state=only, tenant=tenant, node=node, **period._asdict())
        found = [each for each in every if not states or {each.state, _state(each)} & {*states}]
        if tenant and not found and tenant not in (each.name for each in client.usage()):
            warn(f"there is no tenant {tenant!r}")
    if as_json:
        print(json.dumps([lease.model_dump(mode="json") for lease in found]))
    elif found:
        headings = ["lease", "tenant", "state", "submitted", "ended", ">samples", "hosts", "reason"]
        print_table(headings, map(_lease_row, found))
    else:
        print(f"no lease matches{_in_words(period)}")


@app.command()
def usage(
    since: Since = None,
    until: Until = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    as_json: Json = False,
) -> None:
    """Show usage and quotas, or the usage of a period. A tenant sees only its own."""
    if as_csv and as_json:
        raise InputError("choose --csv or --json, not both")
    period = options.period(since, until)
    with Client() as client:
        tenants = client.usage(**period._asdict())
    if as_csv:
        views = (tenant.model_dump(mode="json") for tenant in tenants)
        columns = _PERIOD_COLUMNS if period.is_bounded else _CSV_COLUMNS
        print_csv([["tenant", *columns[1:]], *([view[key] for key in columns] for view in views)])
    elif period.is_bounded and not as_json:
        print(f"usage{_in_words(period)}", end="\n\n")
        rows = ([each.name, f"{each.point_hours:,.2f}", f"{each.used_j:,.0f}"] for each in tenants)
        print_table(["tenant", ">point-hours", ">used J"], rows)
    else:
        print_tenants(tenants, as_json)


def print_tenants(tenants: list[TenantView], as_json: bool) -> None:
    if as_json:
        print(json.dumps([tenant.model_dump(mode="json") for tenant in tenants]))
        return
    headings = [">points", ">point-hours", ">used J", ">promised J", ">quota J", ">longest lease"]
    rows = (
        [
            each.name,
            "revoked" if each.revoked else "valid",
            each.points if each.quota.points is None else f"{each.points} of {each.quota.points}",
            f"{each.point_hours:,.2f}",
            f"{each.used_j:,.0f}",
            f"{each.promised_j:,.0f}",
            None if each.quota.energy_j is None else f"{each.quota.energy_j:,.0f}",
            None if each.quota.duration_s is None else format_duration(each.quota.duration_s),
        ]
        for each in tenants
    )
    print_table(["tenant", "token", *headings], rows)


def _event_line(event: EventView) -> str:
    fields = event.model_dump(exclude={"timestamp", "level", "event"}, exclude_unset=True)
    shown = ((key, value) for key, value in fields.items() if value or key not in _OPTIONAL)
    details = " ".join(f"{key}={'none' if value is None else value}" for key, value in shown)
    when = timestamp(event.timestamp)
    return printable(f"{when} {event.level:<7} {event.event:<18} {details}")


def _print_events(found: Iterable[EventView], as_json: bool) -> None:
    for event in found:
        if as_json:
            print_json(event, only_set=True)
        else:
            print(_event_line(event))
    sys.stdout.flush()


def _print_all_events(
    read: Callable[[int], EventPage], period: Period, last: int | None, as_json: bool
) -> EventPage:
    """Page through all that is kept. Returns the last page."""
    page, held = read(0), deque[EventView](maxlen=last)
    if (known := page.known_since) and not period.begins_after(known):
        warn(f"events before {timestamp(known)} have been deleted to make room")
    while True:
        if last:
            held += page.events
        else:
            _print_events(page.events, as_json)
        if len(page.events) < PAGE_EVENTS:
            _print_events(held, as_json)
            return page
        page = read(page.cursor)


def _warn_if_unknown(client: Client, node: str | None) -> None:
    """It is no error, since a node may have left the site."""
    try:
        if node:
            client.node(node)
    except NotFoundError as error:
        warn(str(error))


def _state(lease: LeaseSummary) -> str:
    return "reserved" if lease.reserved else lease.state


def _lease_row(lease: LeaseSummary) -> list[object]:
    return [
        lease.id,
        lease.tenant,
        _state(lease),
        lease.submitted_at and timestamp(lease.submitted_at),
        lease.ended_at and timestamp(lease.ended_at),
        f"{lease.data.stored:,}",
        some_names(hosts) if (hosts := list(dict.fromkeys(filter(None, lease.hosts)))) else None,
        lease.reason,
    ]


def _in_words(period: Period) -> str:
    return "".join(f" {word} {timestamp(end)}" for word, end in period._asdict().items() if end)
