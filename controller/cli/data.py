"""Commands that read a lease's output: its samples, files and log."""

import functools
import hashlib
import json
import os
import secrets
import sys
from pathlib import Path
from typing import Annotated

import typer

from controller.cli import options
from controller.cli.options import Json, LeaseId, Since, Until
from controller.cli.output import print_json, timestamp, warn
from controller.cli.samples import feed_samples
from controller.cli.watch import last_error_label
from controller.client import PAST_THE_END, Client
from controller.errors import InputError, NotFoundError
from controller.escaping import printable
from controller.feeds.formats import FormatName, file_name
from controller.model.period import ALWAYS, Period
from controller.views import DataPage, LogLine

app = typer.Typer()
Follow = Annotated[bool, typer.Option("--follow", help="Continue until the output is complete.")]


@app.command()
def data(
    name: LeaseId,
    follow: Follow = False,
    since: Since = None,
    until: Until = None,
    form: Annotated[
        FormatName | None,
        typer.Option("--format", help="JSON Lines (default), CSV, or InfluxDB's line protocol."),
    ] = None,
    to: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|URL",
            help="Append to a file, write to http://host:8086/write?db=NAME, "
            "or publish to mqtt://host:1883.",
        ),
    ] = None,
    place: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep the place there, and go on from it next time."),
    ] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Short for --format csv.")] = False,
    raw: Annotated[
        bool, typer.Option("--raw", help="In CSV, give each value exactly as it was sent.")
    ] = False,
    folder: Annotated[
        Path | None,
        typer.Option(
            "--files", metavar="DIR", help="Save its files there, and list those instead."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Short for --format json.")] = False,
) -> None:
    """Print or forward a lease's samples, or save its files.

    Losses and crashes go to standard error.
    """
    form = _one_format(form, as_csv, as_json)
    if folder and (to or place or form not in (None, FormatName.JSON)):
        other = "--to" if to else "--place" if place else "--csv" if as_csv else f"--format {form}"
        raise InputError(f"choose {other} or --files, not both")
    with Client() as client:
        name = client.lease(name).id  # first, so that an unknown id prints no heading
        if folder:
            save_files(client, name, folder, follow, options.period(since, until, follow))
        else:
            feed_samples(
                client, name, (since, until), form=form, raw=raw, to=to, place=place, follow=follow
            )
        _fetch_totals(client, name, follow)
        lease = client.retrying(lambda: client.lease(name), only_if=follow)
    for line in (caveats := lease.caveats()):
        warn(line)
    for number, line in enumerate(lease.data.last_error.splitlines()):
        warn(f"  {line}" if number else f"the {last_error_label(lease)}: {line}")
    if caveats or lease.data.last_error:
        print(printable(f"`vsn logs {name}` may say more"), file=sys.stderr)
    if lease.data.files and not folder:
        print(f"files: {lease.data.files:,} in all, which --files DIR saves", file=sys.stderr)


@app.command()
def logs(
    name: LeaseId,
    follow: Follow = False,
    since: Since = None,
    until: Until = None,
    point: Annotated[int | None, typer.Option(min=0, help="Show only this point.")] = None,
    as_json: Json = False,
) -> None:
    """Print a lease's error output, starts, exits and moves."""
    period = options.period(since, until, follow)
    with Client() as client:
        if (point or 0) >= (count := len(client.lease(name).points)):
            raise InputError(f"--point: the last point of {name} is {count - 1}")
        found = client.logs(name, follow=follow, since=period.since, until=period.until)
        lines = (each for each in found if point in (None, each.point))
        for line in lines if follow else sorted(lines, key=lambda each: each.time):
            if as_json:
                print_json(line)
            else:
                if line.skipped:
                    text = f"lines left out here: {line.skipped:,}"
                    print(_log_line(line.model_copy(update={"source": "agent", "text": text})))
                print(_log_line(line))
            sys.stdout.flush()
        if lost := _fetch_totals(client, name, follow).totals.lost_lines:
            warn(f"log lines left out, being over rate_bps or deleted for newer output: {lost:,}")


def _one_format(form: FormatName | None, as_csv: bool, as_json: bool) -> FormatName | None:
    given = {form: f"--format {form}"} if form else {}
    given |= {FormatName.CSV: "--csv"} if as_csv else {}
    given |= {FormatName.JSON: "--json"} if as_json else {}
    if len(given) > 1:
        raise InputError("choose {} or {}, not both".format(*given.values()))
    return next(iter(given), None)


def _fetch_totals(client: Client, name: str, follow: bool) -> DataPage:
    """Fetch the lease's totals, and warn if a former host may still hold output."""
    page = client.retrying(lambda: client.data(name, PAST_THE_END), only_if=follow)
    if page.offline:
        warn(f"former hosts that are offline may hold more: {', '.join(page.offline)}")
    elif page.state.is_final and not page.complete:
        warn(f"{', '.join(page.awaited)} may still deliver more; --follow waits for it")
    return page


def _log_line(line: LogLine) -> str:
    """Format a log line. The source's mark precedes the text, so no program can fake it."""
    when = timestamp(line.time)
    mark = "|" if line.source == "program" else "*"
    return printable(f"{when} [{line.point}] {line.node or '-'} {mark} {line.text.expandtabs(4)}")


def save_files(
    client: Client, name: str, folder: Path, follow: bool, period: Period = ALWAYS
) -> None:
    """Download a lease's files, skipping those that the folder already has."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--files: {folder} is not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    for file in client.files(name, follow=follow, since=period.since, until=period.until):
        path = folder / file_name(file)
        if not (path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == file.sha256):
            read = functools.partial(client.read_file, name, file)
            try:
                _write(path, client.retrying(read, only_if=follow), file.time.timestamp())
            except NotFoundError:
                warn(f"{file.name} has just been deleted to make room for newer output")
                continue
        print(json.dumps(file.model_dump(mode="json") | {"path": str(path)}), flush=True)


def _write(path: Path, content: bytes, taken_at: float) -> None:
    draft = path.with_name(f".vsn-{secrets.token_hex(6)}")
    try:
        draft.write_bytes(content)
        os.utime(draft, (taken_at, taken_at))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
