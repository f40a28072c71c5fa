"""The model worked out from scratch, link by link, to hold the ledger and the MILP against."""

import itertools
import math
from collections import Counter

from hypothesis import strategies as st

from tests.support.sites import HOUR, request, site


def links_from(network, host):
    while network.hops[host] > 0:
        yield host, int(network.parent[host])
        host = int(network.parent[host])


def metres(network, one, other):
    a, b = network.nodes[one], network.nodes[other]
    return math.dist((a.x, a.y, a.z), (b.x, b.y, b.z))


def in_conflict(network, first, second):
    radio = network.site.radio

    def jams(link, victim):
        share = metres(network, *link) / radio.link_range_m if radio.power_control else 1
        return metres(network, link[0], victim[1]) < share * radio.interference_range_m

    return bool({*first} & {*second}) or jams(first, second) or jams(second, first)


def residuals(before, leases):
    """Each battery after `leases` (id to request, end, hosts), or None if they overdraw."""
    network, nodes = before.network, before.network.nodes
    spent, memory, cpu, flows, awake_s = Counter(), Counter(), Counter(), Counter(), {}
    for name, (asked, end_s, hosts) in leases.items():
        left_s = end_s - before.now_s
        if max(Counter(hosts).values()) > asked.points_per_node:
            return None
        for point, host in enumerate(hosts):
            memory[host] += asked.memory_kb
            cpu[host] += asked.cpu_mips
            spent[host] += asked.power_w * left_s
            if name not in before.leases or before.leases[name].hosts[point] != host:
                spent[host] += nodes[host].code_transfer_j
            for sender, receiver in links_from(network, host):
                bits = asked.rate_bps * left_s
                flows[sender, receiver] += asked.rate_bps
                spent[sender] += bits * (50e-9 + 1.3e-15 * metres(network, sender, receiver) ** 4)
                spent[receiver] += bits * 50e-9
                awake_s[sender] = max(awake_s.get(sender, 0), left_s)
    for node, seconds in awake_s.items():
        spent[node] += nodes[node].idle_w * seconds
        spent[node] += 0 if before.is_awake(node) else nodes[node].wake_j

    batteries = [n for n, node in enumerate(nodes) if node.on_battery and network.reachable[n]]
    left = {n: before.energy_j(n) - spent[n] - nodes[n].reserve_j for n in batteries}
    fits = (
        all(memory[n] <= nodes[n].memory_kb and cpu[n] <= nodes[n].cpu_mips for n in memory)
        and all(left[n] >= -1e-6 for n in batteries if spent[n])
        and airtime_fits(network, flows)
    )
    return left if fits else None


def airtime_fits(network, flows):
    def share(link):
        return flows[link] / min(network.nodes[end].bandwidth_bps for end in link)

    tree = {link for node in range(network.size) for link in links_from(network, node)}
    return all(
        sum(share(other) for other in flows if in_conflict(network, link, other)) <= 1 + 1e-9
        for link in tree
    )


def leases_of(ledger):
    return {
        name: (lease.request, lease.end_s, lease.hosts) for name, lease in ledger.leases.items()
    }


def covering(network, point):
    return [
        number
        for number, node in enumerate(network.nodes)
        if network.reachable[number] and math.dist(point, (node.x, node.y)) <= node.sensing_range_m
    ]


def every_outcome(before, asked):
    """The residual energies of every feasible placement of the running requests and `asked`."""
    leases = leases_of(before) | {asked.id: (asked, before.now_s + asked.duration_s, None)}
    options = [
        list(itertools.product(*(covering(before.network, point) for point in each.points)))
        for each, _, _ in leases.values()
    ]
    for choice in itertools.product(*options):
        trial = {
            name: (*leases[name][:2], hosts) for name, hosts in zip(leases, choice, strict=True)
        }
        if (left := residuals(before, trial)) is not None:
            yield left


_PLACE = st.tuples(st.integers(0, 70), st.integers(0, 25))
_EQUIPMENT = st.fixed_dictionaries(
    {
        "battery_j": st.sampled_from([900, 2000, 5000]),
        "cpu_mips": st.sampled_from([100, 220, 720]),
        "memory_kb": st.sampled_from([2000, 256_000]),
        "bandwidth_bps": st.sampled_from([60_000, 250_000]),
        "idle_w": st.sampled_from([0, 0, 0.05]),
        "reserve_j": st.sampled_from([0, 0, 300]),
        "wake_j": st.sampled_from([10, 150]),
        "code_transfer_j": st.sampled_from([10, 80]),
        "mains": st.sampled_from([False] * 5 + [True]),
    }
)


@st.composite
def sites(draw, most_nodes):
    places = draw(st.lists(_PLACE, min_size=3, max_size=most_nodes, unique=True))
    named = {f"n{number}": place for number, place in enumerate(places)}
    return site(
        named,
        nodes={name: draw(_EQUIPMENT) for name in named},
        radio={"power_control": draw(st.booleans())},
        sensing_range_m=30,
    )


@st.composite
def workloads(draw, most_requests, most_points):
    """Pairs of the seconds since the last arrival, and a request."""
    return [
        (
            draw(st.sampled_from([0, 600, HOUR])),
            request(
                f"r{number}",
                *draw(st.lists(_PLACE, min_size=1, max_size=most_points)),
                duration_s=draw(st.sampled_from([1800, HOUR, 2 * HOUR])),
                rate_bps=draw(st.sampled_from([500, 12_000, 25_000])),
                power_w=draw(st.sampled_from([0.02, 0.2])),
                points_per_node=draw(st.integers(1, 2)),
            ),
        )
        for number in range(draw(st.integers(2, most_requests)))
    ]
