"""The one limit on a site's shape: the length of all its routes together."""

from controller.errors import InputError
from controller.model.site import Site

# Prices are kept for each node of each route, and this many take about a gigabyte.
MAX_HOPS_IN_ALL = 20_000_000


def require_short_routes(site: Site, source: str) -> None:
    size = len(site.nodes)
    if size * (size - 1) // 2 <= MAX_HOPS_IN_ALL:  # even if they stand in one line
        return
    from controller.model.network import Network  # a client's commands do without numpy

    network = Network(site)
    if (total := int(network.hops[network.reachable].sum())) > MAX_HOPS_IN_ALL:
        furthest = int(network.hops.argmax())
        raise InputError(
            f"{source}: the routes have {total:,} hops in all, and the limit is "
            f"{MAX_HOPS_IN_ALL:,}; add sinks, first near {network.ids[furthest]!r}, which is "
            f"{network.hops[furthest]:,} hops from one, or split the site"
        )
