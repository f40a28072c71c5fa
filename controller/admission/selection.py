"""Gives a request for `all_nodes` its points: one on each node that has its sensor and tags."""

from collections.abc import Iterator
from typing import TypeVar

from controller.admission.explain import Excuse, equipment, unknown_name
from controller.errors import InputError
from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.model.request import MAX_POINT_RUNS, MAX_POINTS, Request

_Asked = TypeVar("_Asked", bound=Request)


def with_points(
    ledger: Ledger, request: _Asked, excuse: Excuse = lambda _: "reaches no sink"
) -> tuple[_Asked, list[str]]:
    """Returns the request with its points, and a sentence for each node that is skipped.

    A node that cannot serve at all is skipped, or one dead board would block the request. If none
    can, all are named, so that the rejection explains each.
    """
    if not request.all_nodes:
        return request, []
    if request.points:
        raise InputError(f"{request.id}: give points or all_nodes, not both")
    network = ledger.network
    if not (nodes := network.equipped(request, list(range(network.size)))):
        cause = unknown_name(ledger, request) or f"no node has {equipment(request)} together"
        cause += "; for either of two tags, make two requests" * (len(request.tags) > 1)
        raise InputError(f"{request.id}: all_nodes: {cause}")
    skipped = {}
    for node in nodes:
        name = network.ids[node]
        if not network.reachable[node] or node in ledger.barred:
            skipped[node] = f"{name} {excuse(name)}"
        elif lack := ledger.inventory.lack(request.model_copy(update={"points": (name,)}), name):
            skipped[node] = f"{name} {lack}"
    if len(skipped) == len(nodes):
        skipped = {}
    names = tuple(network.ids[node] for node in nodes if node not in skipped)
    if len(names) > (most := min(MAX_POINTS, MAX_POINT_RUNS // request.times)):
        raise InputError(
            f"{request.id}: all_nodes: {len(names):,} nodes match, and the limit is {most:,}; "
            "narrow it down with tags"
        )
    return request.model_copy(update={"points": names}), [
        *skipped.values(),
        *_misspelt(network, request),
    ]


def _misspelt(network: Network, request: Request) -> Iterator[str]:
    """The nodes that would match but for upper and lower case."""
    wanted = [*filter(None, [request.sensor]), *request.tags]
    for node in network.nodes:
        listed = {name.casefold(): name for name in (*node.sensors, *node.tags)}
        if all(name.casefold() in listed for name in wanted):
            for name in (name for name in wanted if name not in (*node.sensors, *node.tags)):
                yield f"{node.id} has {listed[name.casefold()]!r} in place of {name!r}"
