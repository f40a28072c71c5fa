"""The `vsn site` commands for the radio mesh: measure its links, or rehearse it on virtual time."""

import contextlib
import math
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli import options, sleep
from controller.cli.options import Json, LogLevel
from controller.cli.output import warn
from controller.client import Client
from controller.errors import InputError, UnavailableError
from controller.escaping import printable
from controller.inputs.files import links_path, read_site
from controller.model.idle_life import some_names
from controller.model.site import Site
from controller.model.times import format_duration

if TYPE_CHECKING:
    from controller.testbed.rehearsal import Result

_POLL_S = 1.0
_BRIDGE_POLLS = 30  # a controller that has just started has yet to hear its bridges
_NAMED = 3
_MAX_MINUTES = 7 * 24 * 60
_CAVEATS = {
    "file": "not measured by the mesh, and copied from the site's links file",
    "doubted": "failed under traffic, which the ratios of their beacons may not show",
    "offline": "as last measured, since an end is offline",
}


def links(as_json: Json = False) -> None:
    """Print the running site's measured links, as a links file."""
    from controller.inputs.links import links_csv

    with Client() as client:
        known = client.links()
    if known.surveying:
        warn("a survey is under way, so some links may be missing or change")
    elif not known.links:
        warn("no link of this site has been measured")
    for state, caveat in _CAVEATS.items():
        if found := [f"{link.src} to {link.dst}" for link in known.links if link.state == state]:
            named = ", ".join(found[:_NAMED] + ["..."] * (len(found) > _NAMED))
            warn(f"{len(found):,} of {len(known.links):,} links ({named}): {caveat}")
    if as_json:
        print(known.model_dump_json())
    else:
        text = links_csv((link.src, link.dst, link.pdr) for link in known.links)
        sys.stdout.buffer.write(text.encode())  # UTF-8, whatever the console's encoding


def survey(
    wait: Annotated[bool, typer.Option("--wait", help="Return when it has finished.")] = False,
    channels: Annotated[
        bool,
        typer.Option(
            "--channels",
            help="Then scan all channels, and move to the best. Traffic waits for that.",
        ),
    ] = False,
    as_json: Json = False,
) -> None:
    """Have the running mesh measure its links, and choose new routes."""
    with Client() as client:
        before = client.status()
        delay = sleep.survey_wait(before.nodes)
        if before.channel_choice:
            delay = f"{before.channel_choice}; a survey follows that, and no other is started"
        known = client.survey(channels=channels)
        if delay:
            warn(delay)
        if wait:
            _await_survey(client, channels)
            known = client.retrying(client.links)
    if as_json:
        print(known.model_dump_json())
    else:
        count = sum(link.state != "file" for link in known.links)
        where = f", on channel {known.channel}" if channels else ""
        begun = "survey ordered" if delay else "survey started"
        print(f"survey finished: {count:,} links{where}" if wait else begun)


def _await_survey(client: Client, channels: bool) -> None:
    while True:
        try:
            if not client.status().surveying:
                return
        except UnavailableError:
            warn("the controller may have forgotten the survey, so it will be ordered again")
            _order_again(client, channels)
        time.sleep(_POLL_S)


def _order_again(client: Client, channels: bool) -> None:
    for _ in range(_BRIDGE_POLLS):
        with contextlib.suppress(InputError):
            client.retrying(lambda: client.survey(channels=channels))
            return
        time.sleep(_POLL_S)
    client.survey(channels=channels)


def _fade_length(seconds: float) -> float:
    if not 0 <= seconds < math.inf:
        raise typer.BadParameter("must be a number of seconds, or 0 for still air")
    return seconds


def rehearse(
    file: Annotated[Path, typer.Argument(metavar="SITE", help="The site file (TOML).")],
    air: Annotated[
        Path | None,
        typer.Option(
            metavar="LINKS",
            help="Measured links, which only the emulated air sees. Default: as the site says.",
        ),
    ] = None,
    radio: options.SiteRadio = None,
    minutes: Annotated[
        float,
        typer.Option(callback=options.positive, max=_MAX_MINUTES, help="How long to send."),
    ] = 10,
    fade_s: Annotated[
        float,
        typer.Option(
            callback=_fade_length,
            help="Links keep their mean ratios, but lose frames in fades of this mean length.",
        ),
    ] = 0,
    seed: Annotated[int, typer.Option(help="The same seed gives the same result.")] = 0,
    level: options.LogLevelOption = LogLevel.ERROR,
    as_json: Json = False,
) -> None:
    """Predict what the radio mesh would carry.

    It runs the real controller, bridge and agents on virtual time, and counts what arrives.
    """
    from rich.console import Console

    from controller.inputs.links import read_links, read_links_by_channel
    from controller.testbed.rehearsal import rehearsal

    options.start_logging(LogLevel.WARNING)
    site = _on_the_radio(read_site(file).with_module(radio), file)
    links, channels = None, None
    if site.radio.channel != "auto":
        links = read_links(air, site) if air else None
    elif source := air or links_path(file, site):
        channels = read_links_by_channel(source, site)
        if not channels[first := site.radio.first_channel]:
            raise InputError(f"{source}: no links on channel {first}, where the mesh forms")
    options.start_logging(level)
    console = Console(stderr=True, quiet=not sys.stderr.isatty() or level is not LogLevel.ERROR)
    with (
        console.status("") as status,
        rehearsal(site, links, seed, status.update, fade_s, channels) as rehearsed,
    ):
        result = rehearsed.run(60 * minutes)
    if as_json:
        print(result.model_dump_json())
    else:
        print(printable(f"{site.name}: {site.radio.module}, {format_duration(60 * minutes)}"))
        for line in [*_describe(result), *_describe_check_ins(result)]:
            print(printable(line))


def _on_the_radio(site: Site, file: Path) -> Site:
    if any(node.on_radio for node in site.nodes):
        return site
    pairs = zip(site.nodes, site.with_link("radio").nodes, strict=True)
    site = site.model_copy(update={"nodes": tuple(old if old.on_ip else new for old, new in pairs)})
    if not any(node.on_radio for node in site.nodes):
        raise InputError(f"{file}: no node could be on the radio: each is a sink or has an IP link")
    warn('no node has link = "radio", so those with link = "mqtt" are rehearsed as if they had')
    return site


def _describe(result: "Result") -> list[str]:
    formed = "never" if result.formed_s is None else f"after {format_duration(result.formed_s)}"
    last = f", the last after {format_duration(result.online_s)}" if result.online_s else ""
    lines = [
        f"online: {result.online} of {result.nodes} radio nodes{last}",
        f"never heard: {', '.join(result.unreachable) or 'none'}",
    ]
    if result.online:
        lines.append(f"survey finished: {formed}; heartbeat every {result.heartbeat_s:g} s")
        lines.append(f"channel: {result.channel}")
    if result.fade_s:
        lines.append(f"fades, as the mesh measured them: {result.fade_s:g} s on average")
    if result.unrouted:
        lines.append(f"heard, but with no route fit for a lease: {', '.join(result.unrouted)}")
    if not result.leases:
        return [*lines, "granted: nothing"]
    share = "no sample fell due" if result.delivered is None else f"{result.delivered:.2%}"
    return [
        *lines,
        f"granted: {result.granted_bps:,.0f} b/s in all, {result.rate_bps:,.1f} b/s for each of "
        f"{result.leases} nodes, over {result.mean_hops} hops on average",
        f"delivered: {share}",
        f"falsely offline: {', '.join(result.falsely_offline) or 'none'}",
        f"degraded: {', '.join(result.degraded) or 'none'}",
        f"changes of parent after the survey: {result.parent_changes}",
    ]


def _describe_check_ins(result: "Result") -> Iterator[str]:
    if result.check_in_s:
        yield f"check-ins, rehearsed every {format_duration(result.check_in_s)}:"
    for number, each in enumerate(result.check_ins, start=1):
        text = f"  {number}: {each.heard} of {each.asleep} sleeping nodes heard"
        if each.heard_s is not None:
            text += f", each within {each.heard_s:g} s of being up"
        up = "did not go down again" if each.up_s is None else f"was up for {each.up_s:g} s"
        yield f"{text}; the mesh {up}" if each.asleep else f"  {number}: no node was asleep"
    for reason, names in result.stayed_up.items():
        yield f"  {some_names(names)} stayed up, since {reason}"
