"""`vsn node keep-up`, and the words for nodes that go down between check-ins."""

import json
import sys
import time
from collections.abc import Iterable, Sequence
from typing import Annotated

import typer

from controller.cli.options import Json, seconds
from controller.cli.output import date, print_lines, warn
from controller.client import Client
from controller.errors import InputError, VsnError
from controller.model.idle_life import some_names
from controller.model.times import format_duration
from controller.views import MAX_KEEP_UP_S, NodeView

_POLL_S = 1.0


def is_up(node: NodeView) -> bool:
    return node.online and node.asleep_until is None


def due(node: NodeView) -> str:
    return f"due in {format_duration(node.asleep_for_s)}" if node.asleep_for_s else "due now"


def next_check_in(node: NodeView) -> str:
    """When a sleeping node is back, as a date and as a wait."""
    assert node.asleep_until
    return f"{date(node.asleep_until)}, in {format_duration(node.asleep_for_s or 0)}"


def survey_wait(nodes: Iterable[NodeView]) -> str:
    """What an ordered survey waits for, or an empty string."""
    radios = (node for node in nodes if node.link == "radio" and not node.missed_check_ins)
    if not (asleep := [node for node in radios if node.asleep_until]):
        return ""
    last = max(asleep, key=lambda node: node.asleep_for_s or 0)
    return f"the mesh is asleep, so the survey waits for its next check-in, {next_check_in(last)}"


def keep_up(
    names: Annotated[list[str] | None, typer.Argument(metavar="[ID]...")] = None,
    every: Annotated[bool, typer.Option("--all", help="Every node with check-ins.")] = False,
    length: Annotated[
        str | None,
        typer.Option("--for", metavar="DURATION", help="Such as 1h, from when the node is up."),
    ] = None,
    end: Annotated[bool, typer.Option("--end", help="Let them go down again.")] = False,
    wait: Annotated[bool, typer.Option("--wait", help="Return only once they are up.")] = False,
    as_json: Json = False,
) -> None:
    """Keep nodes from going down between check-ins. One that is asleep stays up from its next."""
    if bool(names) == every:
        raise InputError("give either the ids of nodes or --all")
    if (length is not None) == end:
        raise InputError("give either --for DURATION or --end")
    if wait and end:
        raise InputError("--wait waits for nodes to be up, so it does not go with --end")
    duration_s = 0 if length is None else seconds(length, "--for")
    if duration_s > MAX_KEEP_UP_S:
        raise InputError(f"--for: must be at most {format_duration(MAX_KEEP_UP_S)}, got {length!r}")
    with Client() as client:
        # An unknown id fails here, before anything has changed.
        chosen = [client.node(name).id for name in dict.fromkeys(names or ())]
        chosen = chosen or [node.id for node in client.status().nodes if node.check_in_s]
        if not chosen:
            warn("no node has check_in_s, so all stay up anyway")
        nodes = [client.keep_up(name, duration_s).node for name in chosen]
        if nodes and not as_json:
            print_lines(*(f"{node.id}: {_kept(node)}" for node in nodes))
            sys.stdout.flush()
        if wait:
            nodes = _await_up(client, nodes)
    if as_json:
        print(json.dumps([node.model_dump(mode="json") for node in nodes]))
    if wait and (absent := [node.id for node in nodes if not is_up(node)]):
        raise VsnError(f"not up: {some_names(absent)}; `vsn node show` says why")
    if wait and nodes and not as_json:
        print_lines(f"up: {some_names(chosen)}")


def _kept(node: NodeView) -> str:
    if not node.check_in_s:
        return "has no check_in_s, so it stays up anyway"
    if not node.kept_up_until:
        return "may go down again"
    kept = f"kept up until {date(node.kept_up_until)}"
    if node.asleep_until:
        return f"asleep and {due(node)}; then {kept}"
    return kept if node.online else f"offline; if it comes back, {kept}"


def _await_up(client: Client, nodes: Sequence[NodeView]) -> list[NodeView]:
    """Wait until each is up or offline, or its time has run out while it missed a check-in."""
    names, has_told = {node.id for node in nodes}, False
    while awaited := [node for node in nodes if node.asleep_until and node.kept_up_until]:
        if not has_told:
            last = max(awaited, key=lambda node: node.asleep_for_s or 0)
            whom = some_names([node.id for node in awaited])
            print(f"waiting for the check-in of {whom}, {next_check_in(last)}", file=sys.stderr)
            has_told = True
        time.sleep(_POLL_S)
        nodes = [node for node in client.retrying(client.status).nodes if node.id in names]
    return list(nodes)
