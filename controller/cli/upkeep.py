"""`vsn node reboot`, `log`, `check`, `update` and `upkeep`: the operator's jobs on nodes."""

import functools
import json
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import Json
from controller.cli.output import print_json, print_lines, print_table, timestamp, warn
from controller.client import Client
from controller.errors import InputError, VsnError
from controller.escaping import printable
from controller.inputs.text import parse_json, read_text
from controller.inputs.validation import validated
from controller.model.idle_life import some_names
from controller.upkeep_views import JobKind, JobView, Update
from node_agent.upkeep.manifest import unverified

_POLL_S = 0.5
_MANIFEST_BYTES_PER_CALL = 400_000  # with the payloads, within the API's limit

NodeId = Annotated[str, typer.Argument(metavar="ID", help="The node's id.")]
Wait = Annotated[bool, typer.Option("--wait", help="Return only once it has ended.")]


def reboot(name: NodeId, wait: Wait = False, as_json: Json = False) -> None:
    """Reboot a node's board. Its programs go on from their checkpoints."""
    with Client() as client:
        _report(client, client.order_upkeep("reboot", [name]), wait, as_json)


def log(name: NodeId, as_json: Json = False) -> None:
    """Fetch the last 100 lines of the agent's log from a node."""
    _fetch("log", name, as_json)


def check(name: NodeId, as_json: Json = False) -> None:
    """Run `vsn-agent check` on a node, and print the result."""
    _fetch("check", name, as_json)


def update(
    file: Annotated[Path, typer.Argument(help="What `vsn deploy update` wrote.")],
    names: Annotated[list[str] | None, typer.Argument(metavar="[ID]...")] = None,
    every: Annotated[bool, typer.Option("--all", help="Every node in the file.")] = False,
    wait: Wait = False,
    as_json: Json = False,
) -> None:
    """Bring nodes to a signed agent and configuration. One that does not rejoin goes back."""
    if bool(names) == every:
        raise InputError("give either the ids of nodes or --all")
    whole = validated(Update, parse_json(read_text(file), str(file)), str(file))
    with Client() as client:
        if (site := _site_of(whole, file)) != (own := client.status().site):
            raise InputError(f"{file} is for the site {site!r}, and this is {own!r}")
        # An unknown id fails here, before anything has changed.
        nodes = [*dict.fromkeys(client.node(name).id for name in names or whole.manifests)]
        if absent := [node for node in nodes if node not in whole.manifests]:
            raise InputError(f"{file} has nothing for {some_names(absent)}")
        busy = {job.node for job in client.upkeep() if (job.kind, job.state) == ("update", "open")}
        if replaced := [node for node in nodes if node in busy]:
            warn(f"this replaces the open update of {some_names(replaced)}")
        longest = max([1, *map(len, whole.manifests.values())])
        count, jobs = _MANIFEST_BYTES_PER_CALL // longest, []
        for start in range(0, len(nodes), count):
            jobs += client.order_upkeep("update", nodes[start : start + count], whole)
        _report(client, jobs, wait, as_json)


def upkeep(
    name: Annotated[
        str | None, typer.Argument(metavar="[ID]", help="Only this node's, with their output.")
    ] = None,
    cancel: Annotated[bool, typer.Option("--cancel", help="End the node's open jobs.")] = False,
    as_json: Json = False,
) -> None:
    """Show the progress of reboots, logs, checks and updates. It lists the latest of each."""
    if cancel and name is None:
        raise InputError("--cancel needs the id of a node")
    with Client() as client:
        jobs = client.cancel_upkeep(name) if name and cancel else client.upkeep(name)
    if cancel and not jobs and not as_json:
        print(printable(f"{name} has no open job"))
        return
    _print_jobs(jobs, as_json)
    for job in (job for job in jobs if job.output and not as_json):
        print_lines("", f"{job.kind}:", *job.output.splitlines())


def _site_of(update: Update, file: Path) -> str:
    """As its first manifest says. Only the nodes can verify that."""
    if manifest := unverified(next(iter(update.manifests.values()), b"")):
        return manifest.site
    raise InputError(f"{file} is damaged; repeat `vsn deploy update`")


def _fetch(kind: JobKind, name: str, as_json: bool) -> None:
    with Client() as client:
        (job,) = _await_end(client, client.order_upkeep(kind, [name]))
    if as_json:
        print_json(job)
    elif job.output:
        print_lines(*job.output.splitlines())
    _require_done([job])


def _report(client: Client, jobs: list[JobView], wait: bool, as_json: bool) -> None:
    _print_jobs(jobs := _await_end(client, jobs) if wait else jobs, as_json)
    if wait:
        _require_done(jobs)
    elif not as_json:
        print("`vsn node upkeep` shows how it goes on")


def _await_end(client: Client, jobs: list[JobView]) -> list[JobView]:
    """Says on standard error what a node is waited for. Ctrl-C leaves the jobs open."""
    read = functools.partial(client.upkeep, jobs[0].node if len(jobs) == 1 else None)
    told: set[str] = set()
    while awaited := [job for job in jobs if job.state == "open"]:
        text = f"{awaited[0].node}: {awaited[0].reason}"
        if "the node" in awaited[0].reason and text not in told:
            print(printable(text), file=sys.stderr)
            told.add(text)
        time.sleep(_POLL_S)
        found = {job.id: job for job in client.retrying(read)}
        replaced = {"state": "cancelled", "reason": "it was ordered anew"}
        jobs = [found.get(job.id) or job.model_copy(update=replaced) for job in jobs]
    return jobs


def _require_done(jobs: Sequence[JobView]) -> None:
    if failed := [job for job in jobs if job.state != "done"]:
        others = f"; and {len(failed) - 1} more" * (len(failed) > 1)
        raise VsnError(f"{failed[0].node}: {failed[0].reason}{others}")


def _print_jobs(jobs: Sequence[JobView], as_json: bool) -> None:
    if as_json:
        print(json.dumps([job.model_dump(mode="json") for job in jobs]))
        return
    rows = (
        [job.node, job.kind, timestamp(job.ordered_at), job.by, job.state, job.reason or None]
        for job in jobs
    )
    print_table(["node", "job", "ordered", "by", "state", "reason"], rows)
