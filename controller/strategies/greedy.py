"""The paper's heuristic, Algorithms 1 to 3. The draft does the sums of Algorithms 2 and 3."""

from controller.model.draft import Draft, Placement
from controller.strategies.base import Refusal, Strategy


class Greedy(Strategy):
    name = "greedy"

    def place(self, draft: Draft, name: str) -> Placement | Refusal:
        for point in draft.ledger.leases[name].open_points():
            if not place_point(draft, name, point):
                return Refusal()
        return draft.placement()


def place_point(draft: Draft, name: str, point: int) -> bool:
    """Put one point on the host whose route has the fullest bottleneck battery."""
    residual_j, routes = draft.ledger.residual_j, draft.network.routes
    reserve_j = draft.network.reserve_j

    def rank(host: int) -> tuple[float, int]:
        nodes = routes[host].nodes
        return -min([residual_j[node] - reserve_j[node] for node in nodes]), len(nodes)

    # The sort is stable, so site order breaks the last tie.
    for host in sorted(draft.ledger.leases[name].candidates[point], key=rank):
        if draft.fits(name, point, host):
            draft.place(name, point, host)
            return True
        if _displace(draft, name, point, host):
            return True
    return False


def _displace(draft: Draft, name: str, point: int, host: int) -> bool:
    """Take the place of one of the host's points, which moves as near to a sink as it can."""
    if host in draft.detour:
        return False
    hops, leases = draft.network.hops, draft.ledger.leases
    moves: list[tuple[int, str, int, int]] = []
    for other, other_point in draft.ledger.hosted[host]:
        if other == name:  # the paper moves running applications only
            continue
        draft.lift(other, other_point)
        if draft.fits(name, point, host):
            targets = leases[other].candidates[other_point]
            moves += [(hops[to], other, other_point, to) for to in targets if to != host]
        draft.place(other, other_point, host)

    for _, other, other_point, target in sorted(moves, key=lambda move: move[0]):
        draft.lift(other, other_point)
        draft.place(name, point, host)
        if draft.fits(other, other_point, target):
            draft.place(other, other_point, target)
            return True
        draft.lift(name, point)
        draft.place(other, other_point, host)
    return False
