"""Why a request was rejected, in a tenant's words."""

from controller.admission.decide import opened
from controller.admission.decision import Decision
from controller.model.draft import Budget, Draft, Shortfall
from controller.model.network import Network

_NODES_SHOWN = 4
_PHRASES = {
    Budget.POINTS_PER_NODE: "has reached points_per_node",
    Budget.MEMORY: "lacks {amount:,.0f} kB of memory",
    Budget.CPU: "lacks {amount:,.1f} MIPS",
    Budget.ENERGY: "lacks {amount:,.1f} J",
    Budget.AIRTIME: "lacks {amount:.1%} of airtime",
}


def rejection_reason(decision: Decision) -> str:
    """The first point that has no room once those before it are placed, and what blocks it."""
    if decision.refusal:
        return decision.refusal
    request = decision.request
    draft = opened(decision.ledger, request)
    in_range = draft.network.covering(request, reachable_only=False)
    for point, candidates in enumerate(draft.books.leases[request.id].candidates):
        hosts = [host for host in candidates if host not in draft.books.barred]
        host = next((host for host in hosts if draft.fits(request.id, point, host)), None)
        if host is not None:
            draft.place(request.id, point, host)
            continue
        x, y = request.points[point]
        place = f"point {point} at ({x:g}, {y:g})"
        if hosts:
            return f"no room for {place}: {_obstacles(draft, request.id, point, hosts)}"
        if in_range[point]:
            names = _listed([draft.network.ids[node] for node in in_range[point]], ", ")
            return f"the nodes that cover {place} are offline or reach no sink: {names}"
        sensor = f" with sensor {request.sensor!r}" if request.sensor else ""
        return f"no node{sensor} covers {place}"
    return f"{decision.strategy} found no hosts for all the points together"


def _obstacles(draft: Draft, name: str, point: int, hosts: list[int]) -> str:
    firsts = [(host, next(draft.shortfalls(name, point, host))) for host in hosts]
    return _listed([_describe(draft.network, *first) for first in firsts], "; ")


def _describe(network: Network, host: int, shortfall: Shortfall) -> str:
    subject, culprit = network.ids[host], network.ids[shortfall.node]
    if shortfall.budget is Budget.AIRTIME:
        subject = f"for {subject}, link {culprit} to {network.ids[network.parent[shortfall.node]]}"
    elif shortfall.node != host:
        subject = f"for {subject}, relay {culprit}"
    return f"{subject} {_PHRASES[shortfall.budget].format(amount=shortfall.amount)}"


def _listed(items: list[str], separator: str) -> str:
    more = [f"and {len(items) - _NODES_SHOWN} more"] if len(items) > _NODES_SHOWN else []
    return separator.join(items[:_NODES_SHOWN] + more)
