"""The operator's commands on a running radio mesh."""

import contextlib
import sys
import time
from typing import Annotated

import typer

from controller.cli.options import Json
from controller.cli.output import warn
from controller.client import Client, InputError, UnavailableError

_POLL_S = 1.0
_BRIDGE_POLLS = 30  # a controller that has just started has yet to hear its bridges
_NAMED = 3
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
    as_json: Json = False,
) -> None:
    """Have the running mesh measure all its links afresh, and choose its routes anew."""
    with Client() as client:
        known = client.survey()
        if wait:
            _await_survey(client)
            known = client.patiently(client.links)
    if as_json:
        print(known.model_dump_json())
    else:
        count = sum(link.state != "file" for link in known.links)
        print(f"survey finished: {count:,} links" if wait else "survey started")


def _await_survey(client: Client) -> None:
    while True:
        try:
            if not client.status().surveying:
                return
        except UnavailableError:
            warn("the controller may have forgotten the survey, so it will be ordered again")
            _order_again(client)
        time.sleep(_POLL_S)


def _order_again(client: Client) -> None:
    for _ in range(_BRIDGE_POLLS):
        with contextlib.suppress(InputError):
            client.patiently(client.survey)
            return
        time.sleep(_POLL_S)
    client.survey()
