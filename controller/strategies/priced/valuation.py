"""What one point on one host costs, in requests that it will displace later."""

import math
from collections.abc import Iterable

from controller.model.draft import Draft, Finding
from controller.model.request import Request
from controller.strategies.priced.footprints import Footprints
from controller.strategies.priced.market import Prices

# A joule's price rises as its battery empties, by this power of the charge.
_SCARCITY = 0.4
# Airtime is blocked by peaks, which an average price misses. So a route also pays for how near
# it brings its fullest link to the limit.
_CONGESTION_PRICE, _CONGESTION_STEEPNESS = 0.25, 7.5


class Valuation:
    """Holds lists, as the search reads single values and numpy is slow at that."""

    def __init__(self, prices: Prices, routes: Footprints) -> None:
        self.prices = prices
        self.routes = routes
        network = routes.network
        airtime = routes.airtime_price_per_bit(prices.per_link_second)
        radio = routes.by_host(routes.joules_per_bit * prices.per_joule[routes.node])
        self.per_joule: list[float] = prices.per_joule.tolist()
        self.per_bit: list[float] = (airtime + radio).tolist()
        self._airtime_per_bit: list[float] = airtime.tolist()
        self._per_mips_s = (prices.per_occupied_second / (network.cpu_mips + 1e-9)).tolist()
        self._per_kb_s = (prices.per_occupied_second / (network.memory_kb + 1e-9)).tolist()
        self._priced_at_j: list[float] = prices.spare_j.tolist()
        self.relay_need_j: list[float] = prices.relay_need_j.tolist()
        self._relay_worth: list[float] = prices.relay_worth.tolist()

    def per_second(self, request: Request, hosts: Iterable[int]) -> list[float]:
        """At the listed prices alone. Quick, and as a rule a little under `cost`."""
        watts, rate_bps = request.power_w, request.rate_bps
        mips, kb = request.cpu_mips, request.memory_kb
        per_joule, per_bit = self.per_joule, self.per_bit
        per_mips_s, per_kb_s = self._per_mips_s, self._per_kb_s
        return [
            watts * per_joule[host]
            + rate_bps * per_bit[host]
            + (
                cpu
                if (cpu := mips * per_mips_s[host]) > (memory := kb * per_kb_s[host])
                else memory
            )
            for host in hosts
        ]

    def cost(
        self, draft: Draft, request: Request, host: int, span_s: float, finding: Finding
    ) -> float:
        """Of a stretch that the draft has examined, and does not hold yet."""
        _, costs_j, before, after = finding
        per_second = request.rate_bps * self._airtime_per_bit[host]
        per_second += self._occupancy_per_s(request, host)
        rise = _congestion(after) - _congestion(before)
        total = span_s * (per_second + _CONGESTION_PRICE * rise / self.prices.duration_s)
        for node, joules in costs_j:
            spare_j = draft.spendable_j(node)
            total += self._worth(node, spare_j) - self._worth(node, spare_j - joules)
        return total

    def _occupancy_per_s(self, request: Request, host: int) -> float:
        cpu: float = request.cpu_mips * self._per_mips_s[host]
        memory: float = request.memory_kb * self._per_kb_s[host]
        return cpu if cpu > memory else memory

    def _worth(self, node: int, spare_j: float) -> float:
        """Of a battery with this much to spare. Its last joules carry its whole subtree."""
        spare_j, priced_at_j = spare_j if spare_j > 0 else 0, self._priced_at_j[node]
        fullness = math.pow(spare_j / priced_at_j, 1 - _SCARCITY) / (1 - _SCARCITY)
        worth = self.per_joule[node] * priced_at_j * fullness
        if spare_j < (need_j := self.relay_need_j[node]):
            worth -= self._relay_worth[node] * (1 - spare_j / need_j) ** 2
        return worth


def _congestion(free_airtime: float) -> float:
    return math.exp(-_CONGESTION_STEEPNESS * max(free_airtime, 0))
