"""All routes as two sparse matrices, from hosts to the batteries and links that they use."""

import numpy as np

from controller.model.arrays import Floats, Indices
from controller.model.network import Network

_MOST_LINKS_KEPT = 256


def sums(bins: Indices, values: Floats, size: int) -> Floats:
    return np.bincount(bins, values, size).astype(float, copy=False)


class Footprints:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.bandwidth_bps = float(np.median(network.capacity_bps))
        routes, hosts = network.routes, np.arange(network.size)
        # One entry for each node of each route.
        self.host = np.repeat(hosts, [len(route.nodes) for route in routes])
        self.node = np.array([node for route in routes for node in route.nodes], dtype=np.intp)
        self.joules_per_bit = np.array([j for route in routes for j in route.joules_per_bit])
        self.is_relay = self.host != self.node
        # One entry for each link that a route takes airtime from.
        self._sender = np.repeat(hosts, [len(route.links) for route in routes])
        self._link = np.concatenate([route.links for route in routes])
        self._airtime_per_bps = np.concatenate([route.airtime_per_bps for route in routes])
        self._on_link: dict[int, dict[int, float]] = {}

    def by_node(self, entries: Floats) -> Floats:
        return sums(self.node, entries, self.network.size)

    def by_host(self, entries: Floats) -> Floats:
        return sums(self.host, entries, self.network.size)

    def airtime_s(self, bits_by_host: Floats) -> Floats:
        """For each link, the time that this traffic takes from it."""
        return sums(
            self._link, self._airtime_per_bps * bits_by_host[self._sender], self.network.size
        )

    def airtime_price_per_bit(self, per_link_second: Floats) -> Floats:
        """For each host."""
        entries = self._airtime_per_bps * per_link_second[self._link]
        return sums(self._sender, entries, self.network.size)

    def airtime_per_bps_on(self, link: int) -> dict[int, float]:
        """For each host whose route takes from one link, how much."""
        if (found := self._on_link.get(link)) is None:
            entries = np.flatnonzero(self._link == link)
            found = _by_host(self._sender[entries], self._airtime_per_bps[entries])
            if len(self._on_link) >= _MOST_LINKS_KEPT:
                self._on_link = {}
            self._on_link[link] = found
        return found

    def joules_per_bit_on(self, node: int) -> dict[int, float]:
        """For each host whose route has this node, what the node pays."""
        entries = np.flatnonzero(self.node == node)
        return _by_host(self.host[entries], self.joules_per_bit[entries])


def _by_host(hosts: Indices, values: Floats) -> dict[int, float]:
    return dict(zip(hosts.tolist(), values.tolist(), strict=True))
