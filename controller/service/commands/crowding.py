"""Whether points that are on their way out still leave room for those on their way in.

The ledger holds the placement after all moves. Until they are done, nodes also run leftovers:
points that have moved away or whose lease has ended. Any mix of the two fits wherever their sum
does. Where it does not, a leftover must stop before a newcomer starts. A leftover in that
position never waits for a start, so no chain or swap of moves can deadlock.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable

from controller.model.draft import SLACK
from controller.model.ledger import Ledger
from controller.model.request import Request


class Crowding:
    def __init__(self, ledger: Ledger, leftovers: Iterable[tuple[Request, int]]) -> None:
        self._ledger = ledger
        self._memory_kb = ledger.free_memory_kb.copy()
        self._cpu_mips = ledger.free_cpu_mips.copy()
        self._airtime = ledger.free_airtime.copy()
        self._copies: Counter[tuple[str, int]] = Counter()
        self._leftovers: defaultdict[int, list[Request]] = defaultdict(list)
        for request, node in leftovers:
            self._leftovers[node].append(request)
            route = ledger.network.routes[node]
            self._memory_kb[node] -= request.memory_kb
            self._cpu_mips[node] -= request.cpu_mips
            self._airtime[route.links] -= route.airtime_per_bps * request.rate_bps
            self._copies[request.id, node] += 1

    def affects(self, request: Request, node: int) -> bool:
        """Whether a point of `request` on `node` draws on a budget that the sum overdraws."""
        placed = sum(name == request.id for name, _ in self._ledger.hosted[node])
        return bool(
            self._breaks_exclusion(node)
            or placed + self._copies[request.id, node] > request.points_per_node
            or min(self._memory_kb[node], self._cpu_mips[node]) < -SLACK
            or (self._airtime[self._ledger.network.routes[node].links] < -SLACK).any()
        )

    def _breaks_exclusion(self, node: int) -> bool:
        ledger = self._ledger
        hosted = [ledger.leases[name].request for name, _ in ledger.hosted[node]]
        requests = hosted + self._leftovers.get(node, [])
        return any(each.exclusive for each in requests) and len({each.id for each in requests}) > 1
