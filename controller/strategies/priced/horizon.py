"""How far ahead to save for."""

from typing import NamedTuple

import numpy as np

from controller.model.ledger import Ledger
from controller.strategies.priced.demand import Sample
from controller.strategies.priced.pace import Pace

# Demand may stop, and what was saved for it is then lost. So however distant the service, the
# forecast asks for no more than this many times the energy that is left.
_MOST_OVERLOAD = 2.4
_UNDATED_RELAY_FACTOR = 2.0
_SHORTEST_SHARE = 0.05  # of the season


class Horizon(NamedTuple):
    runs: float  # that have yet to be asked for
    span_s: float  # that they take to start
    relay_s: float  # relays are to last this long, since one that dies cuts off full batteries


def stock_j(ledger: Ledger) -> float:
    """What the batteries have left to promise."""
    network = ledger.network
    spare_j = np.maximum(ledger.residual_j - network.reserve_j, 0)
    return float(spare_j[network.on_battery & network.reachable].sum())


def horizon(ledger: Ledger, sample: Sample, pace: Pace) -> Horizon:
    rate_per_s = pace.rate_per_s(sample.duration_s)
    lasts_s = max(stock_j(ledger) / sample.request_j / rate_per_s, sample.duration_s)
    span_s = _MOST_OVERLOAD * lasts_s
    start_s, service_s = ledger.season.on(ledger.network.site)
    if service_s is None or ledger.now_s >= service_s:
        return Horizon(rate_per_s * span_s, span_s, _UNDATED_RELAY_FACTOR * span_s)
    left_s, shortest_s = service_s - ledger.now_s, _SHORTEST_SHARE * (service_s - start_s)
    left_s = max(left_s - pace.known_within(left_s) / rate_per_s, left_s / 4, shortest_s)
    span_s = min(span_s, left_s)
    return Horizon(rate_per_s * span_s, span_s, left_s)
