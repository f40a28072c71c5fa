"""Decision time and memory on 1,080 nodes against 108, and with 1,000 reservations against none."""

import itertools
import multiprocessing
import resource
import time

import numpy as np

from controller.admission.decide import decide
from controller.admission.runs import Timing
from controller.cli.output import print_table
from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.simulation.replay import replay
from controller.simulation.scenario import Scenario, arrivals
from controller.strategies.catalog import make_strategy

# The MILP is slow on the large site, so it decides a few requests after the greedy has loaded it.
MILP_WARM_UP, MILP_DECISIONS = 300, 15
RESERVATIONS, PROBES, DAY_S = 1000, 200, 86_400


def measure(name: str, scale: int) -> tuple[float, float, int, float]:
    """Mean and longest decision in ms, fallbacks, and the process's peak memory in MB."""
    site, workload = Scenario(scale).generate(seed=0)
    network, strategy = Network(site), make_strategy(name)
    if name != "mixed":
        outcomes = [(d.elapsed_ms, d.fallback) for d in replay(network, workload, strategy)]
    else:
        for loaded in replay(network, workload[:MILP_WARM_UP], make_strategy("greedy")):
            ledger = loaded.ledger
        outcomes = []
        for arrival in workload[MILP_WARM_UP:][:MILP_DECISIONS]:
            ledger.advance(arrival.arrival_s)
            decision = decide(ledger, arrival, strategy)
            ledger = decision.ledger
            outcomes.append((decision.elapsed_ms, decision.fallback))
    times_ms = [elapsed_ms for elapsed_ms, _ in outcomes]
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1.024e-3
    return sum(times_ms) / len(times_ms), max(times_ms), sum(bool(f) for _, f in outcomes), peak_mb


def with_reservations(name: str, spread_s: float) -> tuple[float, float, float]:
    """Mean ms of CPU with none, and with all held: for a start now, and for one among them.

    The same requests are put to each ledger in turn, and none of them is kept.
    """
    network, random = Network(Scenario(60).generate(seed=0)[0]), np.random.default_rng(0)
    stream, strategy = arrivals(network, random, 30, 3), make_strategy(name)
    empty = held = Ledger(network)
    while len(held.leases) < RESERVATIONS:
        start_s = random.uniform(1, spread_s)
        asked = next(stream).model_copy(update={"start_in_s": start_s})
        held = decide(held, asked, strategy, Timing([start_s])).ledger
    cases = [(empty, make_strategy(name), 0), (held, strategy, 0), (held, strategy, spread_s)]
    for asked in itertools.islice(stream, RESERVATIONS):  # so that both have as much to go by
        cases[0][1].learn(empty, asked)
    spent_s = [0.0] * len(cases)
    for probe in itertools.islice(stream, PROBES):
        for number, (ledger, decider, within_s) in enumerate(cases):
            start_s = random.uniform(0, within_s)
            asked = probe.model_copy(update={"start_in_s": start_s})
            started = time.process_time()
            decide(ledger, asked, decider, Timing([start_s]))
            spent_s[number] += time.process_time() - started
    none_ms, now_ms, ahead_ms = (1e3 * each / PROBES for each in spent_s)
    return none_ms, now_ms, ahead_ms


def compare_reservations() -> None:
    rows = []
    for name, days in itertools.product(("greedy", "priced"), (1, 7)):
        none_ms, *held_ms = with_reservations(name, days * DAY_S)
        times = [f"{each:.2f}" for each in (none_ms, *held_ms)]
        rows.append([name, days, *times, f"{max(held_ms) / none_ms:.1f}x"])
    headings = ["days", "ms with none", "ms to start now", "ms to book ahead", "worse ratio"]
    print_table(["strategy", *(f">{heading}" for heading in headings)], rows)


def compare_sizes() -> None:
    rows = []
    for name in ("greedy", "priced", "mixed"):
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            small, large = (pool.apply(measure, (name, scale)) for scale in (6, 60))
        mean_ms, longest_ms, fallbacks, peak_mb = large
        times = (f"{small[0]:.2f}", f"{mean_ms:.2f}", f"{mean_ms / small[0]:.1f}x")
        rows.append([name, *times, f"{longest_ms:.0f}", fallbacks, f"{peak_mb:.0f}"])
    headings = ["ms at 108", "ms at 1,080", "ratio", "longest ms", "fallbacks", "peak MB"]
    print_table(["strategy", *(f">{heading}" for heading in headings)], rows)


if __name__ == "__main__":
    compare_sizes()
    print()
    compare_reservations()
