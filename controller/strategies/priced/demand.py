"""Forecasts demand from past requests: what will be asked for, how often, and for how long."""

import functools
import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.model.arrays import Floats, Indices
from controller.model.baseline import Baseline
from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.model.request import MAX_POINTS, Request
from controller.model.route import SEND_J_PER_BIT
from controller.strategies.base import ARRIVALS_PER_NODE
from controller.strategies.priced.awake import waking_w

# Sizes are per node of the site, so that each node's price rests on as many examples.
_REMEMBERED_POINTS = 100  # of all remembered requests together
_SAMPLED_POINTS = 12
_MAX_HOSTS = 32  # of one point; a random subset stands for more
# The most pairs of a random place and a node near it. Only a dense site of over 4,400 nodes has
# more, and there each place is an example for many nodes.
_MAX_PAIRS = 240_000_000

_Example = tuple[Request, list[list[int]]]  # with the candidate hosts of each point


@dataclass(frozen=True)
class Sample:
    """Weighted requests as flat arrays. An *option* is one candidate host of one point."""

    weight: Floats  # by request, in proportion to its runs; sums to 1
    request_of_point: Indices
    first_option: Indices  # by point
    point: Indices  # by option, as are the next five
    host: Indices
    joules: Floats  # that the host pays, radio aside
    bits: Floats
    seconds: Floats
    occupancy_s: Floats  # seconds times its larger share of the host's CPU or memory
    # The mean request, which gives prices their scale.
    work_j: float  # for all but being awake
    hosted_s: Floats  # by node
    request_bits: float
    duration_s: float
    point_j: float  # a typical point, where a large one counts for more

    def request_j(self, baseline: Baseline) -> float:
        """Return the mean request's energy, if it has to keep its hosts awake by itself."""
        awake_j = float(self.hosted_s @ waking_w(baseline))
        return self.work_j + awake_j or 1.0  # when nothing uses energy, any scale will do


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
        """Sample the latest requests as they came, and the same again at random places.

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
            hosts = [network.equipped(request, n) for n in itertools.islice(places, len(original))]
            yield request, [new or old for new, old in zip(hosts, original, strict=True)]


@functools.lru_cache(maxsize=1)
def random_places(network: Network) -> list[list[int]]:
    """Return the candidate hosts of places drawn evenly from the site's bounding box."""
    nodes = np.array([(node.x, node.y) for node in network.nodes])
    count, random = _SAMPLED_POINTS * network.size, np.random.default_rng(0)
    count = min(count, int(_MAX_PAIRS / network.coverage.grid.mean_near()))
    places = random.uniform(nodes.min(axis=0), nodes.max(axis=0), (count, 2))
    found = [_thinned(hosts, random) for hosts in network.covering_places(places) if hosts.size]
    return found or [[]]


def _thinned(hosts: list[int] | Indices, random: np.random.Generator) -> list[int]:
    if len(hosts) > _MAX_HOSTS:
        hosts = random.choice(hosts, _MAX_HOSTS, replace=False)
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
    occupancy = np.maximum(
        cpu_mips / (network.cpu_mips[host] + 1e-9), memory_kb / (network.memory_kb[host] + 1e-9)
    )

    chance = (weight[request_of_point] / counts)[point]  # of each option, per request
    request_bits = float((chance * bits).sum())
    work_j = float((chance * joules).sum()) + request_bits * SEND_J_PER_BIT
    return Sample(
        weight,
        request_of_point,
        np.cumsum(counts) - counts,
        point,
        host,
        joules,
        bits,
        seconds,
        seconds * occupancy,
        work_j=work_j,
        hosted_s=np.bincount(host, chance * seconds, network.size).astype(float),
        request_bits=request_bits or 1.0,
        duration_s=float((weight * by_request[:, 0]).sum()),
        point_j=float((chance * joules**2).sum()) / work_j if work_j else 0.0,
    )


class ArrivalRate:
    """The rate at which runs start. A request counts when it runs, not when it is made."""

    def __init__(self, remembered: int) -> None:
        # A ring, by arrival: when it was made, its first start, the time between runs, and runs.
        self._arrivals = np.zeros((4, remembered))
        self._count = 0
        self.latest_s = 0.0

    def add(self, now_s: float, request: Request) -> None:
        first_s = now_s + (request.start_in_s or 0)
        column = self._count % self._arrivals.shape[1]
        self._arrivals[:, column] = now_s, first_s, request.every_s or 1, request.times
        self._count, self.latest_s = self._count + 1, now_s

    def __len__(self) -> int:
        return min(self._count, int(self._arrivals.shape[1]))

    @property
    def watched_s(self) -> float:
        if not self._count:
            return 0.0
        return self.latest_s - float(self._arrivals[0, self._count % len(self)])

    def rate_per_s(self, duration_s: float) -> float:
        """Estimate the rate cautiously: a burst that has died down is not taken as the rule."""
        now_s, span_s = self.latest_s, self.watched_s + duration_s / 3
        started, earlier = self._started_by(now_s), self._started_by(now_s - span_s / 2)
        return max(min(started, 3 * (started - earlier)), 1) / span_s

    def known_within(self, horizon_s: float) -> float:
        """Return how many runs within the horizon have already been requested and answered."""
        return self._started_by(self.latest_s + horizon_s) - self._started_by(self.latest_s)

    def _started_by(self, at_s: float) -> float:
        _, first_s, every_s, times = self._arrivals[:, : len(self)]
        runs: Floats = np.minimum(np.maximum((at_s - first_s) // every_s + 1, 0), times)
        return float(runs.sum())


# Demand may stop, and what was saved for it is then lost. So however distant the service, the
# forecast asks for no more than this many times the energy that is left.
_MAX_OVERLOAD = 2.4
_UNDATED_RELAY_FACTOR = 2.0
_SHORTEST_SHARE = 0.05  # of the season


class Horizon(NamedTuple):
    """How far ahead to save energy for."""

    runs: float  # that have yet to be asked for
    span_s: float  # that they take to start
    relay_s: float  # relays are to last this long, since one that dies cuts off full batteries


def stock_j(ledger: Ledger) -> float:
    """Return the energy that the batteries have left to promise."""
    network = ledger.network
    spare_j = np.maximum(ledger.residual_j - network.reserve_j, 0)
    return float(spare_j[network.on_battery & network.reachable].sum())


def horizon(ledger: Ledger, sample: Sample, rate: ArrivalRate) -> Horizon:
    rate_per_s = rate.rate_per_s(sample.duration_s)
    lasts_s = max(
        stock_j(ledger) / sample.request_j(ledger.baseline) / rate_per_s, sample.duration_s
    )
    span_s = _MAX_OVERLOAD * lasts_s
    start_s, service_s = ledger.season.on(ledger.network.site)
    if service_s is None or ledger.now_s >= service_s:
        return Horizon(rate_per_s * span_s, span_s, _UNDATED_RELAY_FACTOR * span_s)
    left_s, shortest_s = service_s - ledger.now_s, _SHORTEST_SHARE * (service_s - start_s)
    left_s = max(left_s - rate.known_within(left_s) / rate_per_s, left_s / 4, shortest_s)
    span_s = min(span_s, left_s)
    return Horizon(rate_per_s * span_s, span_s, left_s)
