"""The mesh as it follows from a site: addresses, first routes, and the heartbeat period."""

import math
import zlib
from collections import Counter

import numpy as np

from controller.model import radio_link
from controller.model.network import Network
from controller.model.routing import distances_m
from controller.model.site import Site
from node_agent.agent import HEARTBEAT_S
from node_agent.radio.interface import RadioSettings
from node_agent.radio.link import Membership
from node_agent.radio.session import node_key

_ADDRESSES = 0xFFFD
_ROUND_TRIPS_PER_PERIOD = 15  # timeouts are tenths of a period, and must outlast a round trip


class Layout:
    def __init__(self, site: Site) -> None:
        self.site = site
        self.network = network = Network(site)
        self.sinks = [node.id for node in site.nodes if node.sink]
        # Those that reach no sink have no part in it.
        self.parents = {
            node.id: network.ids[network.parent[number]]
            for number, node in enumerate(site.nodes)
            if node.on_radio and network.reachable[number]
        }
        self.addresses = _addresses([node.id for node in site.nodes if node.sink or node.on_radio])
        self.heartbeat_s = self._heartbeat_s()
        self._positions = np.array([(node.x, node.y, node.z) for node in site.nodes], dtype=float)

    def settings(self, name: str) -> RadioSettings:
        radio, node = self.site.radio, self.site.nodes[self.network.index[name]]
        return RadioSettings(self.addresses[name], radio.pan_id, radio.channel, node.uart_baud)

    def membership(self, name: str, secret: bytes) -> Membership:
        parent = self.addresses[self.parents[name]]
        return Membership(
            name, self.addresses[name], parent, node_key(secret, name), self.heartbeat_s
        )

    def neighbours(self, name: str) -> list[str]:
        """The radios in range, nearest first."""
        distance_m = distances_m(self._positions, self._positions[self.network.index[name]])
        near = np.flatnonzero(distance_m < self.site.radio.link_range_m)
        ids = (self.network.ids[node] for node in near[np.argsort(distance_m[near], kind="stable")])
        return [other for other in ids if other != name and other in self.addresses]

    def _heartbeat_s(self) -> float:
        network = self.network
        busy_s: Counter[int] = Counter()  # of each link, in one round of heartbeats
        period_s = HEARTBEAT_S
        for name in self.parents:
            route = network.routes[network.index[name]]
            baud = min(network.nodes[node].uart_baud for node in route.nodes)
            # The ledger reckons airtime in granted bits, so this is a heartbeat in those.
            bits = radio_link.frame_s(baud, radio_link.HEARTBEAT_BYTES) * radio_link.usable_bps(
                baud
            )
            busy_s.update(
                dict(zip(route.links.tolist(), bits * route.airtime_per_bps, strict=True))
            )
            round_trip_s = 2 * (len(route.nodes) - 1) * radio_link.frame_s(baud)
            period_s = max(period_s, _ROUND_TRIPS_PER_PERIOD * round_trip_s)
        busiest_s = max(busy_s.values(), default=0)
        return math.ceil(max(period_s, busiest_s / radio_link.HEARTBEAT_SHARE))


def _addresses(names: list[str]) -> dict[str, int]:
    """From a hash of the id, so that editing the site file hardly ever changes one."""
    owners: dict[int, str] = {}
    for name in names:
        address = zlib.crc32(name.encode()) % _ADDRESSES
        while address in owners:
            address = (address + 1) % _ADDRESSES
        owners[address] = name
    return {name: address + 1 for address, name in owners.items()}
