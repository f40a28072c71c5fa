"""The operator's commands: nodes, tokens and backups."""

import functools
import json
import shutil
import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from controller.cli import sleep, upkeep
from controller.cli.leases import describe_move
from controller.cli.listing import subcommands
from controller.cli.options import Json, seconds
from controller.cli.output import date, print_json, print_table, timestamp, warn
from controller.cli.past import print_tenants
from controller.cli.watch import battery, describe_hold, node_state, node_states
from controller.client import Client
from controller.errors import InputError
from controller.escaping import printable
from controller.inputs.validation import validated
from controller.model.idle_life import some_names
from controller.model.times import format_duration
from controller.views import DrawView, NodeChange, NodeDetail, NodeView, Quota

app = typer.Typer()
node_app = subcommands("Look at the nodes, and maintain them.")
token_app = subcommands("Create and revoke tokens, and set quotas.")
app.add_typer(node_app, name="node")
app.add_typer(token_app, name="token")

NodeId = Annotated[str, typer.Argument(metavar="ID", help="The node's id.")]
Tenant = Annotated[str, typer.Argument(metavar="NAME", help="The tenant's or the operator's name.")]
Points = Annotated[str | None, typer.Option(metavar="N", help="Most points at once, or none.")]
Duration = Annotated[str | None, typer.Option(metavar="DURATION", help="Longest lease, or none.")]
Energy = Annotated[str | None, typer.Option(metavar="JOULES", help="Total energy, or none.")]


@node_app.command("list")
def list_nodes(as_json: Json = False) -> None:
    """Show each node's position, sensors, tags and packages. Tenants may run this too."""
    with Client() as client:
        nodes = client.status(packages=True).nodes
    if as_json:
        print(json.dumps([node.model_dump(mode="json") for node in nodes]))
        return
    has_tags = any(node.tags for node in nodes)
    rows = (
        [
            node.id,
            f"{node.x:g}",
            f"{node.y:g}",
            f"{node.sensing_range_m:g} m" if "sensing_range_m" in node.model_fields_set else None,
            state,
            ", ".join(map(functools.partial(_sensor, node), node.sensors)) or None,
            *([", ".join(node.tags) or None] if has_tags else []),
        ]
        for node, state in zip(nodes, node_states(nodes), strict=True)
    )
    print_table(["node", ">x", ">y", ">range", "state", "sensors", *["tags"] * has_tags], rows)
    _print_packages(nodes)


@node_app.command()
def show(name: NodeId, as_json: Json = False) -> None:
    """Show a node's state, and what keeps it from serving.

    This includes when it was last seen, its battery and its errors.
    """
    with Client() as client:
        node = client.node(name)
        if as_json:
            print_json(node)
        else:
            print_node(node, any(each.check_in_s for each in client.status().nodes))


@node_app.command()
def drain(name: NodeId, as_json: Json = False) -> None:
    """Move a node's points and routes elsewhere. It gets no new ones until it is resumed."""
    with Client() as client:
        _print_change(client.drain(name), "drained", as_json)


@node_app.command()
def resume(name: NodeId, as_json: Json = False) -> None:
    """Put a node back in service, clearing its holds. An offline one may return on a new board."""
    with Client() as client:
        _print_change(client.resume(name), "resumed", as_json)


for command in (
    sleep.keep_up,
    upkeep.reboot,
    upkeep.log,
    upkeep.check,
    upkeep.update,
    upkeep.upkeep,
):
    node_app.command()(command)


@node_app.command()
def battery_replaced(name: NodeId, as_json: Json = False) -> None:
    """Count a node's battery as full. A node that measures its battery needs no telling."""
    with Client() as client:
        _print_change(client.battery_replaced(name), "battery counted as full", as_json)


@token_app.command()
def create(
    tenant: Tenant,
    max_points: Points = None,
    max_duration: Duration = None,
    max_energy: Energy = None,
    operator: Annotated[
        bool, typer.Option("--operator", help="For a further operator, who may do everything.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Print a new token. It is shown only this once."""
    limits = _quota(max_points, max_duration, max_energy)
    with Client() as client:
        new = client.create_token(tenant, limits, operator=operator)
    print(new.model_dump_json() if as_json else new.token)


@token_app.command("list")
def list_tokens(as_json: Json = False) -> None:
    """Show who has a token. The tokens themselves are not kept."""
    with Client() as client:
        tokens = client.tokens()
    if as_json:
        print(json.dumps([each.model_dump() for each in tokens]))
        return
    rows = (
        [
            each.name,
            "operator" if each.operator else "tenant",
            "revoked" if each.revoked else "valid",
        ]
        for each in tokens
    )
    print_table(["name", "role", "token"], rows)


@token_app.command()
def quota(
    tenant: Tenant,
    max_points: Points = None,
    max_duration: Duration = None,
    max_energy: Energy = None,
    as_json: Json = False,
) -> None:
    """Change a tenant's quotas. Those that are not given stay."""
    limits = _quota(max_points, max_duration, max_energy)
    with Client() as client:
        print_tenants([client.change_quota(tenant, limits)], as_json)


@token_app.command()
def revoke(tenant: Tenant, as_json: Json = False) -> None:
    """Stop a token working. A tenant's running leases go on, and its later ones are cancelled."""
    with Client() as client:
        print_tenants([client.revoke_token(tenant)], as_json)


@app.command()
def backup(
    state: Annotated[Path, typer.Option(help="The controller's state folder.")],
    out: Annotated[Path, typer.Option(help="A new folder, which can serve as --state.")],
) -> None:
    """Copy the state, even while the controller runs. The copy is consistent."""
    from controller.service.storage.state_folder import back_up

    if warning := back_up(state, out):
        warn(warning)
    print(out)


def _sensor(node: NodeView, name: str) -> str:
    return f"{name} (failed)" if any(hold.sensor == name for hold in node.holds) else name


def _packages(node: NodeView) -> str:
    if node.packages is None:
        return "not reported"
    found = sorted(node.packages.items(), key=lambda package: package[0].casefold())
    return (
        ", ".join(f"{n} {version}".strip() for n, version in found) or "only the standard library"
    )


def _print_packages(nodes: list[NodeView]) -> None:
    """One paragraph for each group of nodes that are alike."""
    alike = defaultdict(list)
    for node in nodes:
        alike[_packages(node)].append(node.id)
    width = shutil.get_terminal_size((100, 0)).columns
    for packages, names in sorted(alike.items(), key=lambda group: len(group[1])):
        hosts = "every node" if len(names) == len(nodes) else ", ".join(names)
        text = printable(f"Packages on {hosts}: {packages}")
        print("", textwrap.fill(text, width, subsequent_indent="  "), sep="\n")


def _print_change(change: NodeChange, what: str, as_json: bool) -> None:
    if as_json:
        print(change.model_dump_json())
        return
    print(f"{change.node.id}: {what}")
    for move in change.moves:
        print(f"  {describe_move(move)}")
    if change.cut_off:
        print(printable(f"  no route is left for {some_names(change.cut_off)}"))
    for note in change.node.notes:
        print(printable(f"  {note}"))
    if change.node.drained and change.node.asleep_until:
        print(f"  it is asleep and {sleep.due(change.node)}; `vsn node keep-up` keeps it up then")
    for name in change.at_risk:
        print(f"  {name} is booked for later, and now at risk")


def _quota(points: str | None, duration: str | None, energy: str | None) -> Quota:
    given: list[tuple[str, str | None, Callable[[str], float]]] = [
        ("points", points, int),
        ("duration_s", duration, lambda text: seconds(text, "--max-duration")),
        ("energy_j", energy, float),
    ]
    limits: dict[str, object] = {}
    for key, text, parse in given:
        try:
            if text is not None:
                limits[key] = None if text.lower() == "none" else parse(text)
        except ValueError:
            raise InputError(f"quota: {key}: must be a number or none, got {text!r}") from None
    return validated(Quota, limits, "quota")


_CHECK = "`sudo vsn-agent check` on the board says why it is not heard"


def print_node(node: NodeDetail, has_check_ins: bool = False) -> None:
    print(printable(f"{node.id}: {node_state(node, has_check_ins)}"))
    for label, text in _lines(node):
        print(printable(f"  {label:<10} {text}"))


def _lines(node: NodeDetail) -> Iterator[tuple[str, str]]:
    seen = _when(node.last_seen, node.last_seen_age_s or 0) if node.last_seen else "never"
    yield "last seen", seen
    yield "agent", node.agent_version or "unknown"
    yield from (("hold", describe_hold(hold)) for hold in node.holds)
    yield from (("note", note) for note in node.notes)
    if not (node.online or node.notes or any(hold.cause == "board" for hold in node.holds)):
        yield "note", _CHECK
    yield from _sleep_lines(node)
    yield "place", f"({node.x:g}, {node.y:g}), senses within {node.sensing_range_m:g} m"
    if node.hops is not None:
        yield "route", _route(node)
    yield "battery", " ".join(battery(node).split())
    if node.capacity_j is not None:
        yield "life", _life(node)
    if node.idle and node.sleep:
        share = ", both with its check-ins averaged in" if node.check_in_s else ""
        yield "awake", _draw(node.idle)
        yield "asleep", _draw(node.sleep, share)
    if sleep.is_up(node):
        yield "in use", f"{node.cpu_percent:.0f}% of its CPU, {node.memory_kb:,} kB of memory"
    if node.online:
        yield "unleased", f"{node.free_cpu_mips:,.0f} MIPS, {node.free_memory_kb:,.0f} kB"
        yield "running", ", ".join(node.running) or "nothing"
    lists = {"delivering": node.delivering, "sensors": node.sensors, "tags": node.tags}
    lists["guards"] = node.guards
    yield from ((label, ", ".join(names)) for label, names in lists.items() if names)
    if node.packages:
        yield "packages", f"{len(node.packages):,}, which `vsn node list` names"
    for error in reversed(node.errors):
        yield "error", f"{_when(error.time, error.age_s)}: {error.text}"


def _sleep_lines(node: NodeDetail) -> Iterator[tuple[str, str]]:
    if node.check_in_s:
        yield "check-in", f"every {format_duration(node.check_in_s)}"
    if node.asleep_until:
        yield "due", sleep.next_check_in(node)
    if node.stays_up:
        yield "stays up", node.stays_up
    if node.kept_up_until:
        yield "kept up", f"until {date(node.kept_up_until)}"


def _life(node: NodeDetail) -> str:
    if node.life_s is None:
        return "no drain so far"
    text = f"{format_duration(node.life_s)}, by its bookings and its mean drain"
    return f"{text}; IT RUNS OUT BEFORE THE NEXT SERVICE" if node.misses_service else text


def _draw(draw: DrawView, remark: str = "") -> str:
    measured = "not measured on this node"
    if draw.measured_w is not None:
        measured = f"measured {draw.measured_w:.3f} ± {draw.error_w:.3f} W"
    return f"{draw.used_w:g} W in the ledger; site file {draw.file_w:g} W{remark}; {measured}"


def _when(time: datetime, age_s: float) -> str:
    return f"{format_duration(age_s)} ago, {timestamp(time)}"


def _route(node: NodeDetail) -> str:
    if not node.hops:
        return "it is a sink" if node.sink else "its own, by IP"
    quality = "" if node.link_quality is None else f", link quality {node.link_quality:.0%}"
    return f"by {node.parent}, {node.hops} hop{'s' * (node.hops > 1)} to its sink{quality}"
