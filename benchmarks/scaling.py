"""Decision time and memory on 1,080 nodes against 108, at the paper's density and load."""

import multiprocessing
import resource

from controller.admission.decide import decide
from controller.cli.output import print_table
from controller.model.network import Network
from controller.simulation.replay import replay
from controller.simulation.scenario import Scenario
from controller.strategies.catalog import make_strategy

# The MILP is slow on the large site, so it decides a few requests after the greedy has loaded it.
MILP_WARM_UP, MILP_DECISIONS = 300, 15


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


def main() -> None:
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
    main()
