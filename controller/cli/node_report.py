"""One node, for `vsn node show`."""

from collections.abc import Iterator
from datetime import datetime

from controller.cli.watch import battery, describe_hold, node_state
from controller.escaping import printable
from controller.model.duration import format_duration
from controller.views import NodeDetail

_CHECK = "`sudo vsn-agent check` on the board says why it is not heard"


def print_node(node: NodeDetail) -> None:
    print(printable(f"{node.id}: {node_state(node)}"))
    for label, text in _lines(node):
        print(printable(f"  {label:<10} {text}"))


def _lines(node: NodeDetail) -> Iterator[tuple[str, str]]:
    yield (
        "last seen",
        _when(node.last_seen, node.last_seen_age_s or 0) if node.last_seen else "never",
    )
    yield "agent", node.agent_version or "unknown"
    yield from (("hold", describe_hold(hold)) for hold in node.holds)
    yield from (("note", note) for note in node.notes)
    if not (node.online or node.notes or any(hold.cause == "board" for hold in node.holds)):
        yield "note", _CHECK
    yield "place", f"({node.x:g}, {node.y:g}), senses within {node.sensing_range_m:g} m"
    if node.hops is not None:
        yield "route", _route(node)
    yield "battery", " ".join(battery(node).split())
    if node.online:
        yield "in use", f"{node.cpu_percent:.0f}% of its CPU, {node.memory_kb:,} kB of memory"
        yield "unleased", f"{node.free_cpu_mips:,.0f} MIPS, {node.free_memory_kb:,.0f} kB"
        yield "running", ", ".join(node.running) or "nothing"
    lists = {"delivering": node.delivering, "sensors": node.sensors, "guards": node.guards}
    yield from ((label, ", ".join(names)) for label, names in lists.items() if names)
    for error in reversed(node.errors):
        yield "error", f"{_when(error.time, error.age_s)}: {error.text}"


def _when(time: datetime, age_s: float) -> str:
    return f"{format_duration(age_s)} ago, {time.astimezone():%Y-%m-%d %H:%M:%S}"


def _route(node: NodeDetail) -> str:
    if not node.hops:
        return "it is a sink" if node.sink else "its own, by IP"
    quality = "" if node.link_quality is None else f", link quality {node.link_quality:.0%}"
    return f"by {node.parent}, {node.hops} hop{'s' * (node.hops > 1)} to its sink{quality}"
