"""From arrivals to prices: how far to look ahead, and how often to look."""

import numpy as np

from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.model.request import Request
from controller.strategies.priced.demand import Demand, Sample
from controller.strategies.priced.footprints import Footprints
from controller.strategies.priced.market import Market
from controller.strategies.priced.valuation import Valuation

# No request is turned down on price before there is this much evidence of an overload.
_FEWEST_ARRIVALS, _LEAST_WATCHED_SHARE, _LEAST_PRICED_OUT = 8, 0.03, 0.1
_SHORTEST_HORIZON_SHARE = 0.1  # of the service interval
_NODES_PER_RENEWAL = 36  # larger sites renew prices less often, as each arrival changes less


class Forecaster:
    """Demand and prices for one set of nodes. They carry over when routes change."""

    def __init__(self, network: Network) -> None:
        self.valuation: Valuation | None = None
        self._ids = network.ids
        self._demand = Demand(network)
        self._market = Market(network.size)
        self._routes = Footprints(network)
        self._sample: Sample | None = None
        self._sampled_at = self._priced_at = 0  # counts of arrivals

    def knows(self, network: Network) -> bool:
        return network.ids is self._ids or network.ids == self._ids

    def valuation_on(self, network: Network) -> Valuation | None:
        if self.valuation is None or self.valuation.routes.network is network:
            return self.valuation
        return Valuation(self.valuation.prices, Footprints(network))

    def is_overloaded(self, ledger: Ledger) -> bool:
        """With no service date there is nothing to save for: any joule is used in the end."""
        site = ledger.network.site
        interval_s = 3600 * (site.service_interval_h or 0)
        return (
            not site.admit_all_that_fit
            and ledger.now_s < interval_s
            and self._demand.seen >= _FEWEST_ARRIVALS
            and self._demand.watched_s >= _LEAST_WATCHED_SHARE * interval_s
            and self.valuation is not None
            and self.valuation.prices.priced_out >= _LEAST_PRICED_OUT
        )

    def learn(self, ledger: Ledger, request: Request) -> None:
        network, demand = ledger.network, self._demand
        demand.add(ledger.now_s, request)
        rerouted = self._routes.network is not network
        if rerouted:
            self._routes = Footprints(network)
        fresh = demand.seen - self._sampled_at
        if rerouted or self._sample is None or fresh > min(self._sampled_at / 4, 2 * network.size):
            self._sample, self._sampled_at = demand.sample(network), demand.seen
        elif demand.seen - self._priced_at < network.size // _NODES_PER_RENEWAL:
            return
        if self._sample is None:
            return
        rate_per_s = demand.rate_per_s(self._sample.duration_s)
        horizon_s = _horizon_s(ledger, self._sample, rate_per_s)
        rounds = 12 if demand.seen <= 3 else 3
        prices = self._market.clear(
            ledger, self._routes, self._sample, rate_per_s * horizon_s, horizon_s, rounds
        )
        self.valuation, self._priced_at = Valuation(prices, self._routes), demand.seen


def _horizon_s(ledger: Ledger, sample: Sample, rate_per_s: float) -> float:
    """To the next service or, with none ahead, until demand would have emptied the batteries."""
    network = ledger.network
    interval_s = 3600 * (network.site.service_interval_h or 0)
    if ledger.now_s < interval_s:
        return max(interval_s - ledger.now_s, _SHORTEST_HORIZON_SHARE * interval_s)
    spare_j = np.maximum(ledger.residual_j - network.reserve_j, 0)
    total_j = float(spare_j[network.on_battery & network.reachable].sum())
    return max(total_j / sample.request_j / rate_per_s, sample.duration_s)
