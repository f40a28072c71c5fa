"""The offline optimum by brute force, and cases small enough for it."""

import itertools
import math
from collections import Counter

from hypothesis import strategies as st

from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.model.request import Arrival
from tests.support import reckoning
from tests.support.sites import HOUR, request, site


def arrival(at_s, name, *points, **keys):
    return Arrival(**request(name, *points, **keys).model_dump(), arrival_s=at_s)


def brute_force(network, workload):
    """The most requests that fit, of every subset, with every placement at every instant."""
    for count in range(len(workload), 0, -1):
        if any(can_serve(network, workload, s) for s in itertools.combinations(workload, count)):
            return count
    return 0


def can_serve(network, workload, chosen):
    nodes = network.nodes
    ends_s = {each.id: each.arrival_s + each.duration_s for each in workload}
    instants = sorted({0, *ends_s.values(), *(each.arrival_s for each in workload)})
    states = {((), tuple(node.battery_j for node in nodes))}
    for start_s, end_s in itertools.pairwise(instants):
        running = [each for each in chosen if each.arrival_s <= start_s < ends_s[each.id]]
        points = [(each, point) for each in running for point in range(len(each.points))]
        covering = [reckoning.covering(network, each.points[point]) for each, point in points]
        placements = [
            tuple(zip(points, hosts, strict=True)) for hosts in itertools.product(*covering)
        ]
        states = {
            (placement, after)
            for placement in placements
            if fits_without_energy(network, placement)
            for before, energy_j in states
            if (after := spend(network, energy_j, before, placement, end_s - start_s))
        }
    return bool(states)


def fits_without_energy(network, placement):
    endless = Ledger(network)
    endless.residual_j[:] = 1e12
    leases = {
        each.id: (each, 1, [host for (other, _), host in placement if other is each])
        for (each, _), _ in placement
    }
    return reckoning.residuals(endless, leases) is not None


def spend(network, energy_j, before, placement, seconds):
    nodes, spent = network.nodes, Counter()
    staying = [host for point, host in before if point in dict(placement)]
    was_awake = {sender for host in staying for sender, _ in reckoning.links_from(network, host)}
    awake = set()
    for (each, point), host in placement:
        spent[host] += each.power_w * seconds
        spent[host] += nodes[host].code_transfer_j * (((each, point), host) not in before)
        for link in reckoning.links_from(network, host):
            bits = each.rate_bps * seconds
            spent[link[0]] += bits * (50e-9 + 1.3e-15 * reckoning.metres(network, *link) ** 4)
            spent[link[1]] += bits * 50e-9
            awake.add(link[0])
    after = []
    for number, node in enumerate(nodes):
        spent[number] += (node.idle_w if number in awake else node.sleep_w) * seconds
        spent[number] += node.wake_j * (number in awake - was_awake)
        after.append(energy_j[number] - spent[number] if node.on_battery else math.inf)
    return all(after[node] >= nodes[node].reserve_j for node in awake) and tuple(after)


@st.composite
def tiny_cases(draw):
    """Batteries that last for a lease or two, so that moves and standing costs decide."""
    equipment = st.fixed_dictionaries(
        {
            "battery_j": st.integers(400, 1700),
            "cpu_mips": st.sampled_from([720, 100]),
            "bandwidth_bps": st.sampled_from([250_000, 50_000]),
            "wake_j": st.sampled_from([120, 10]),
            "code_transfer_j": st.sampled_from([10, 90]),
            "idle_w": st.sampled_from([0, 0.04]),
            "sleep_w": st.sampled_from([0, 0.01, 0.06]),
            "reserve_j": st.sampled_from([0, 150]),
            "mains": st.sampled_from([False] * 7 + [True]),
        }
    )
    places = {"s": (0, 0), "a": (30, 0), "b": (60, 0), "c": (28, 14)}
    described = site(places, nodes={name: draw(equipment) for name in "abc"}, sensing_range_m=17)
    spots = st.sampled_from([(45, 0), (30, 7), (60, 5), (25, 25), (15, -5)])
    starts = draw(st.lists(st.integers(0, 8), min_size=2, max_size=4, unique=True))
    return Network(described), [
        arrival(
            900 * start,
            f"r{start}",
            *draw(st.lists(spots, min_size=1, max_size=2 if len(starts) < 4 else 1)),
            duration_s=draw(st.sampled_from([HOUR, 1800])),
            points_per_node=draw(st.integers(1, 2)),
        )
        for start in sorted(starts)
    ]
