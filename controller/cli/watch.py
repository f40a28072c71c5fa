"""`vsn status`: the site as it is now."""

from collections import defaultdict
from collections.abc import Iterator

import typer

from controller.cli import sleep
from controller.cli.calendar import describe_missed_service, describe_season
from controller.cli.options import Json
from controller.cli.output import date, print_json, print_table
from controller.client import Client
from controller.escaping import printable
from controller.model.idle_life import some_names
from controller.model.times import format_duration
from controller.views import HoldView, LeaseView, NodeView

_REMARKS_SHOWN = 10

app = typer.Typer()


@app.command()
def status(as_json: Json = False) -> None:
    """Show the nodes and the leases."""
    with Client() as client:
        site = client.status()
    if as_json:
        print_json(site)
        return
    online = sum(node.online for node in site.nodes)
    broker = "" if site.broker_connected else "; NO BROKER, so reports are stale"
    channel = f", channel {site.channel}" if site.channel else ""
    asleep = sum(node.asleep_until is not None for node in site.nodes)
    count = f"{online} of {len(site.nodes)} nodes online{f' ({asleep} asleep)' if asleep else ''}"
    print(f"{site.site}: {count}, {site.strategy}{channel}{broker}")
    for fault in site.bridge_faults:
        print(f"NO RADIO: {fault}")
    if site.disk.trouble:
        print(printable(f"DISK: {site.disk.trouble}"))
    if site.site_fault:
        print(printable(f"SITE FILE NOT IN FORCE: {site.site_fault}"))
    if site.season and (site.season.service_in_s or 0) < 0:
        print(describe_season(site.season))
    elif short := [node.id for node in site.nodes if node.misses_service]:
        print(printable(describe_missed_service(short)))
    if site.surveying and not site.bridge_faults:
        under_way = "a survey is under way: link qualities are rough, and routes may change"
        print(site.channel_choice or sleep.survey_wait(site.nodes) or under_way)
    print()
    headings = ["node", "state", "parent", ">quality", ">airtime", ">battery", ">CPU", ">memory"]
    print_table([*headings, "running"], map(_node_row, site.nodes, node_states(site.nodes)))
    _print_remarks(site.nodes)
    if site.applications:
        print()
        headings = ["lease", "tenant", "state", ">left", ">samples", "hosts", "last sample", "note"]
        print_table(headings, map(_lease_row, site.applications))


def _lease_row(lease: LeaseView) -> list[object]:
    data = lease.data
    counts = {
        "missed": data.missed,
        "dropped": data.dropped,
        "lost": data.lost,
        "pruned": data.pruned + data.pruned_files,
        "cuts": data.cuts,
        "files": data.files,
        "files dropped": data.lost_files,
        "log lines left out": data.lost_lines,
    }
    notes = [
        f"run {lease.run} of {lease.times}" if lease.times > 1 else "",
        f"starts {date(lease.starts_at)}" if lease.starts_at else "",
        *(f"next hand-over {date(each.at)}" for each in lease.handovers[:1]),
        lease.reason.removeprefix("starts ") if lease.starts_at else lease.reason,
        *(f"{last_error_label(lease)}: {line}" for line in data.last_error.splitlines()[-1:]),
        *(f"{what}: {count:,}" for what, count in counts.items() if count),
    ]
    return [
        lease.id,
        lease.tenant,
        "reserved" if lease.reserved else lease.state,
        None if lease.state.is_final else format_duration(lease.remaining_s),
        f"{lease.data.stored:,}",
        " ".join(host or "-" for host in lease.hosts),
        _last_samples(lease),
        "; ".join(filter(None, notes)),
    ]


def last_error_label(lease: LeaseView) -> str:
    """Label the last error with its age, since the program may have recovered long ago."""
    age_s = lease.last_error_age_s
    return "last error" if age_s is None else f"last error, {format_duration(age_s)} ago"


def _last_samples(lease: LeaseView) -> str | None:
    """Describe the age of each point's last sample, in the order of the hosts."""
    if not lease.state.holds_resources:
        return None
    ages = lease.last_sample_age_s
    told = ["none" if age_s is None else f"{format_duration(age_s)} ago" for age_s in ages]
    return ", ".join("done" if point in lease.done else text for point, text in enumerate(told))


def node_states(nodes: list[NodeView]) -> list[str]:
    has_check_ins = any(node.check_in_s for node in nodes)
    return [node_state(node, has_check_ins) for node in nodes]


def node_state(node: NodeView, has_check_ins: bool) -> str:
    """Where nodes go down, only those that are down are called asleep."""
    absence = "offline" if node.last_seen else "never seen"
    if node.asleep_until:
        word = "drained" if node.drained else "missed" if node.missed_check_ins else "asleep"
        return f"{word}, {sleep.due(node)}"
    if node.drained:
        return "drained" if node.online else f"drained, {absence}"
    if any(not (hold.request or hold.sensor) for hold in node.holds):
        return "held"
    if not node.online:
        return absence
    if node.hops is None:
        return "no route"
    return "awake" if node.awake else "idle" if has_check_ins else "asleep"


def describe_hold(hold: HoldView) -> str:
    of_lease = f" (only for {hold.request})" if hold.request else ""
    when = "" if hold.remaining_s is None else f" in {format_duration(hold.remaining_s)}"
    return f"{hold.text}{of_lease}; ends{when} {hold.ends}"


def _print_remarks(nodes: list[NodeView]) -> None:
    remarks = [
        remark
        for node in nodes
        for remark in (*(describe_hold(h) for h in node.holds if h.cause != "drained"), *node.notes)
    ]
    remarks += _staying_up(nodes)
    if (omitted := len(remarks) - _REMARKS_SHOWN) > 1:
        remarks[_REMARKS_SHOWN:] = [f"and {omitted} more; see `vsn node show`"]
    if remarks:
        print("", *map(printable, remarks), sep="\n")


def _staying_up(nodes: list[NodeView]) -> Iterator[str]:
    """One line for each reason, since a whole site may share it."""
    alike = defaultdict(list)
    for node in nodes:
        if node.kept_up_until:
            start = "" if sleep.is_up(node) else " from the next check-in"
            alike[f"kept up{start} until {date(node.kept_up_until)}"].append(node.id)
        elif node.stays_up:
            alike[f"staying up, since {node.stays_up}"].append(node.id)
    return (f"{some_names(names)}: {reason}" for reason, names in alike.items())


def _node_row(node: NodeView, state: str) -> list[object]:
    return [
        node.id,
        state,
        "(sink)" if node.sink else "(IP)" if node.link == "ip" else node.parent,
        None if node.link_quality is None else f"{node.link_quality:.0%}",
        None if node.airtime is None else f"{node.airtime:.0%}",
        battery(node),
        None if node.cpu_percent is None else f"{node.cpu_percent:.0f}%",
        None if node.memory_kb is None else f"{node.memory_kb:,} kB",
        " ".join([*node.running, *(f"(delivering {name})" for name in node.delivering)]),
    ]


def battery(node: NodeView) -> str:
    if node.capacity_j is None:
        return "mains"
    if not node.online and (last := node.last_reading):
        return f"last {last.joules:,.0f} J {last.joules / (node.capacity_j or 1):4.0%}"
    is_estimated = node.battery_j is None or bool(node.gauge_doubt)
    joules = (node.ledger_j if is_estimated else node.battery_j) or 0
    share = joules / node.capacity_j if node.capacity_j else 0
    return f"{'est. ' if is_estimated else ''}{joules:,.0f} J {share:4.0%}"
