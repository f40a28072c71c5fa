"""Commands that are clients of a running controller."""

from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import Json, start_logging
from controller.cli.output import print_table
from controller.client import Client
from controller.inputs.files import read_request
from controller.model.duration import format_duration
from controller.views import NodeView, Outcome

EXIT_REJECTED = 3

app = typer.Typer()
LeaseId = Annotated[str, typer.Argument(metavar="ID", help="The request's id.")]


@app.command()
def submit(
    file: Annotated[Path, typer.Argument(help="The request (TOML or JSON).")],
    as_json: Json = False,
) -> None:
    """Ask for a lease. Exits with 3 if it is rejected."""
    start_logging()
    request = read_request(file)
    with Client() as client:
        outcome = client.submit(request)
    print(outcome.model_dump_json() if as_json else _describe(outcome))
    if not outcome.admitted:
        raise typer.Exit(EXIT_REJECTED)


@app.command()
def cancel(name: LeaseId, as_json: Json = False) -> None:
    """End a lease now."""
    with Client() as client:
        lease = client.cancel(name)
    print(lease.model_dump_json() if as_json else f"{lease.id}: {lease.state}")


@app.command()
def status(as_json: Json = False) -> None:
    """Show the nodes and the leases."""
    with Client() as client:
        site = client.status()
    if as_json:
        print(site.model_dump_json())
        return
    online = sum(node.online for node in site.nodes)
    broker = "" if site.broker_connected else "; NO BROKER, so reports are stale"
    print(f"{site.site}: {online} of {len(site.nodes)} nodes online, {site.strategy}{broker}\n")
    print_table(
        ["node", "state", "parent", ">battery", ">CPU", ">memory", "running"],
        map(_node_row, site.nodes),
    )
    if site.applications:
        print()
        print_table(
            ["lease", "state", ">left", "hosts", "note"],
            (
                [
                    lease.id,
                    lease.state,
                    format_duration(lease.remaining_s) if lease.state.holds_resources else None,
                    " ".join(host or "-" for host in lease.hosts),
                    lease.reason,
                ]
                for lease in site.applications
            ),
        )


def _describe(outcome: Outcome) -> str:
    if not outcome.admitted:
        return f"{outcome.id}: rejected: {outcome.reason}"
    lines = [f"{outcome.id}: admitted by {outcome.strategy} in {outcome.decision_ms:g} ms"]
    lines += [f"  point {point} on {host}" for point, host in enumerate(outcome.hosts)]
    lines += [
        f"  point {move.point} of {move.request} moves from {move.source} to {move.target}"
        for move in outcome.moves
    ]
    return "\n".join(lines)


def _node_row(node: NodeView) -> list[object]:
    state = "awake" if node.awake else "asleep"
    if node.hops is None:
        state = "no route"
    return [
        node.id,
        state if node.online else "offline",
        "(sink)" if node.sink else node.parent,
        _battery(node),
        None if node.cpu_percent is None else f"{node.cpu_percent:.0f}%",
        None if node.memory_kb is None else f"{node.memory_kb:,} kB",
        " ".join(node.running),
    ]


def _battery(node: NodeView) -> str:
    if node.capacity_j is None:
        return "mains"
    joules = node.battery_j if node.battery_j is not None else node.ledger_j or 0
    share = joules / node.capacity_j if node.capacity_j else 0
    return f"{'est. ' if node.battery_j is None else ''}{joules:,.0f} J {share:4.0%}"
