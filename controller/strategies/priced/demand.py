"""A forecast of the requests to come, made from those that came."""

import functools
import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from controller.model.arrays import Floats, Indices
from controller.model.network import Network
from controller.model.request import MAX_POINTS, Request
from controller.model.route import SEND_J_PER_BIT
from controller.strategies.base import ARRIVALS_PER_NODE

# Sizes are per node of the site, so that each node's price rests on as many examples.
_REMEMBERED_POINTS = 100  # of all remembered requests together
_SAMPLED_POINTS = 12
_MOST_HOSTS = 32  # of one point; a random subset stands for more
# Of a random place and a node near it. Only a dense site of over 4,400 nodes has more, and there
# each place is an example for many nodes.
_MOST_PAIRS = 240_000_000

_Example = tuple[Request, list[list[int]]]  # with the candidate hosts of each point


@dataclass(frozen=True)
class Sample:
    """Weighted requests as flat arrays. An *option* is one candidate host of one point."""

    weight: Floats  # by request, in proportion to its runs; sums to 1
    request_of_point: Indices
    first_option: Indices  # by point
    point: Indices  # by option, as are the next four
    host: Indices
    joules: Floats  # that the host pays, radio aside
    bits: Floats
    occupancy_s: Floats  # seconds times its larger share of the host's CPU or memory
    # The mean request, which gives prices their scale.
    request_j: float
    request_bits: float
    duration_s: float
    point_j: float  # a typical point, where a large one counts for more


def occupancy(
    network: Network, host: int | Indices, cpu: float | Floats, kb: float | Floats
) -> Floats:
    shares: Floats = np.maximum(
        cpu / (network.cpu_mips[host] + 1e-9), kb / (network.memory_kb[host] + 1e-9)
    )
    return shares


class Demand:
    def __init__(self, network: Network) -> None:
        self._most = ARRIVALS_PER_NODE * network.size
        self._past: deque[tuple[float, Request]] = deque()
        self._points_left = max(_REMEMBERED_POINTS * network.size, MAX_POINTS)
        self._random = np.random.default_rng(0)
        self._network: Network | None = None
        self._hosts: dict[tuple[float, str], list[list[int]]] = {}

    def add(self, now_s: float, request: Request) -> None:
        kept = request.model_copy(update={"settings": None}) if request.settings else request
        self._past.append((now_s, kept))
        self._points_left -= len(kept.points)
        while self._points_left < 0 or len(self._past) > self._most:
            self._points_left += len(self._past.popleft()[1].points)

    def sample(self, network: Network) -> Sample | None:
        """The latest requests as they came, and the same again at random places.

        The second kind weighs as much as one request per node. It keeps a short history from
        pricing the site by accident, and fades as the history grows.
        """
        if network is not self._network:
            self._network, self._hosts = network, {}
        budget = _SAMPLED_POINTS * network.size
        real = _take(self._as_they_came(network), 2 * budget)
        if not real:
            return None
        left = budget - sum(len(hosts) for _, hosts in real)
        imagined = _take(self._elsewhere(network, real), max(left, budget // 5))
        weight = [float(request.times) for request, _ in real]
        runs = [request.times for request, _ in imagined]
        each = network.size * sum(weight) / len(real) / max(sum(runs), 1)
        weight += [each * times for times in runs]
        return _flatten(network, real + imagined, np.array(weight) / sum(weight))

    def _as_they_came(self, network: Network) -> Iterator[_Example]:
        known, self._hosts = self._hosts, {}
        for at_s, request in reversed(self._past):
            key = (at_s, request.id)
            hosts = known.get(key)
            if hosts is None or len(hosts) != len(request.points):
                hosts = [_thinned(nodes, self._random) for nodes in network.covering(request)]
            self._hosts[key] = hosts
            if all(hosts):
                yield request, hosts

    def _elsewhere(self, network: Network, real: list[_Example]) -> Iterator[_Example]:
        places = itertools.cycle(random_places(network))
        for request, original in itertools.cycle(real):
            hosts = list(itertools.islice(places, len(original)))
            if sensor := request.sensor:
                hosts = [[n for n in each if sensor in network.nodes[n].sensors] for each in hosts]
            yield request, [new or old for new, old in zip(hosts, original, strict=True)]


@functools.lru_cache(maxsize=1)
def random_places(network: Network) -> list[list[int]]:
    """The candidate hosts of covered places, drawn evenly from the site's bounding box."""
    nodes = np.array([(node.x, node.y) for node in network.nodes])
    count, random = _SAMPLED_POINTS * network.size, np.random.default_rng(0)
    count = min(count, int(_MOST_PAIRS / network.coverage.mean_near()))
    places = random.uniform(nodes.min(axis=0), nodes.max(axis=0), (count, 2))
    found = [_thinned(hosts, random) for hosts in network.covering_places(places) if hosts.size]
    return found or [[]]


def _thinned(hosts: list[int] | Indices, random: np.random.Generator) -> list[int]:
    if len(hosts) > _MOST_HOSTS:
        hosts = random.choice(hosts, _MOST_HOSTS, replace=False)
    return hosts if isinstance(hosts, list) else hosts.tolist()


def _take(examples: Iterator[_Example], points: int) -> list[_Example]:
    taken = []
    for example in examples:
        taken.append(example)
        points -= len(example[1])
        if points <= 0:
            break
    return taken


def _flatten(network: Network, examples: list[_Example], weight: Floats) -> Sample:
    host_lists = [hosts for _, points in examples for hosts in points]
    counts = np.array([len(hosts) for hosts in host_lists])
    request_of_point = np.repeat(np.arange(len(examples)), [len(points) for _, points in examples])
    point = np.repeat(np.arange(len(counts)), counts)
    host = np.fromiter(itertools.chain.from_iterable(host_lists), dtype=np.intp)
    needs = [(r.duration_s, r.power_w, r.rate_bps, r.cpu_mips, r.memory_kb) for r, _ in examples]
    by_request = np.array(needs)
    seconds, watts, rate_bps, cpu_mips, memory_kb = by_request[request_of_point[point]].T
    joules = seconds * watts + network.code_transfer_j[host] + network.wake_j[host] / 2
    bits = seconds * rate_bps

    chance = (weight[request_of_point] / counts)[point]  # of each option, per request
    request_bits = float((chance * bits).sum())
    request_j = float((chance * joules).sum()) + request_bits * SEND_J_PER_BIT
    return Sample(
        weight,
        request_of_point,
        np.cumsum(counts) - counts,
        point,
        host,
        joules,
        bits,
        seconds * occupancy(network, host, cpu_mips, memory_kb),
        request_j=request_j or 1.0,  # when nothing uses energy, any scale will do
        request_bits=request_bits or 1.0,
        duration_s=float((weight * by_request[:, 0]).sum()),
        point_j=float((chance * joules**2).sum()) / request_j if request_j else 0.0,
    )
