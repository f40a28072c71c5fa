"""The figures of `vsn site check`."""

from collections import Counter

import numpy as np
from pydantic import BaseModel

from controller.bridge.layout import Layout
from controller.model.arrays import Floats
from controller.model.network import Network
from controller.model.site import Site
from node_agent.radio.frames import MAX_HOPS

_RELAYS_LISTED = 5
_GRID = 80


class Relay(BaseModel):
    id: str
    carries: int  # nodes that send through it
    cuts_off: int  # nodes that would have no path without it


class Uplink(BaseModel):
    id: str
    link: str
    parent: str
    hops: int
    capacity_bps: float  # of the link to its parent
    alone_bps: float  # the most that the node can send to its sink, on an idle site


class Report(BaseModel):
    site: str
    nodes: int
    sinks: list[str]
    link_range_m: float
    interference_range_m: float
    unreachable: list[str]
    too_deep: list[str]  # radio nodes beyond the mesh's hop limit
    covered_percent: float  # of the nodes' bounding box
    covered_twice_percent: float
    radio_heartbeat_s: float | None
    relays: list[Relay]
    uplinks: list[Uplink]


def survey(site: Site) -> Report:
    layout = Layout(site)
    network = layout.network
    hosts = covering_counts(network, grid(site, margin_m=0))
    return Report(
        site=site.name,
        nodes=network.size,
        sinks=layout.sinks,
        link_range_m=round(site.radio.link_range_m, 1),
        interference_range_m=round(site.radio.interference_range_m, 1),
        unreachable=network.unreachable(),
        too_deep=[name for name in layout.parents if network.hops[network.index[name]] > MAX_HOPS],
        covered_percent=round(100 * float((hosts > 0).mean()), 1),
        covered_twice_percent=round(100 * float((hosts > 1).mean()), 1),
        radio_heartbeat_s=layout.heartbeat_s if layout.parents else None,
        relays=_busiest_relays(network),
        uplinks=[
            Uplink(
                id=node.id,
                link=node.link,
                parent=network.ids[network.parent[number]],
                hops=int(network.hops[number]),
                capacity_bps=int(network.capacity_bps[number]),
                alone_bps=int(1 / network.routes[number].airtime_per_bps.max() + 1e-6),
            )
            for number, node in enumerate(site.nodes)
            if network.hops[number] > 0
        ],
    )


def grid(site: Site, margin_m: float) -> Floats:
    """Places over the nodes' bounding box, as rows of y, columns of x, and (x, y)."""
    xs, ys = [node.x for node in site.nodes], [node.y for node in site.nodes]
    axes = (np.linspace(min(each) - margin_m, max(each) + margin_m, _GRID) for each in (xs, ys))
    return np.stack(np.meshgrid(*axes), axis=-1)


def covering_counts(network: Network, places: Floats) -> Floats:
    return np.array([[len(hosts) for hosts in network.covering_places(row)] for row in places])


def _busiest_relays(network: Network) -> list[Relay]:
    carried = Counter(relay for route in network.routes for relay in route.nodes[1:-1])
    already = len(network.unreachable())
    relays = [
        Relay(
            id=network.ids[relay],
            carries=count,
            cuts_off=len(Network(network.site, {network.ids[relay]}).unreachable()) - already,
        )
        for relay, count in carried.most_common(2 * _RELAYS_LISTED)
    ]
    return sorted(relays, key=lambda relay: (-relay.cuts_off, -relay.carries))[:_RELAYS_LISTED]
