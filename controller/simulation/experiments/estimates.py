"""From an experiment to its runs, and from their results to means with confidence intervals."""

import csv
import functools
import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from controller.simulation.experiments.catalog import Experiment
from controller.simulation.experiments.run import Case, Result, Run
from controller.simulation.sinks import Sinks
from controller.strategies.names import GLOBAL

# Far more than any decision needs, so that a busy machine changes no count.
ONLINE_TIME_LIMIT_S = 60.0


class Estimate(NamedTuple):
    sinks: Sinks
    strategy: str
    measure: str
    x: float
    mean: float
    ci95: float | None  # half the interval's width; one run has none
    runs: int


@dataclass(frozen=True)
class Sweep:
    """Every strategy meets the same sites and workloads: one for each seed."""

    experiment: Experiment
    strategies: Sequence[str]
    seeds: range
    global_time_limit_s: float

    def runs(self) -> list[Run]:
        cases = dict.fromkeys(case for each in self.experiment.measures for case in each.cases)
        return [
            self._run(case, sinks, seed, strategy)
            for seed, case, sinks, strategy in itertools.product(
                self.seeds, cases, Sinks, self.strategies
            )
        ]

    def estimates(self, results: Mapping[Run, Result]) -> list[Estimate]:
        samples: defaultdict[tuple[Sinks, str, str, float], list[float]] = defaultdict(list)
        for sinks, strategy, measure in itertools.product(
            Sinks, self.strategies, self.experiment.measures
        ):
            for case, seed in itertools.product(measure.cases, self.seeds):
                for x, value in measure.read(case, results[self._run(case, sinks, seed, strategy)]):
                    samples[sinks, strategy, measure.name, x].append(float(value))
        return [
            Estimate(*key, statistics.fmean(values), half_interval(values), len(values))
            for key, values in samples.items()
        ]

    def _run(self, case: Case, sinks: Sinks, seed: int, strategy: str) -> Run:
        time_limit_s = self.global_time_limit_s if strategy == GLOBAL else ONLINE_TIME_LIMIT_S
        return Run(case, sinks, seed, strategy, time_limit_s)


def half_interval(values: Sequence[float]) -> float | None:
    """Of the 95% confidence interval for the mean, by Student's t."""
    if len(values) < 2:
        return None
    return _student_t(len(values) - 1) * statistics.stdev(values) / math.sqrt(len(values))


@functools.cache
def _student_t(degrees: int) -> float:
    # With t = sqrt(degrees) * tan(angle), the density of the angle is a power of its cosine.
    edges = np.linspace(0, math.pi / 2, 20_001)
    mass = np.cumsum(np.cos((edges[:-1] + edges[1:]) / 2) ** (degrees - 1))
    return math.sqrt(degrees) * math.tan(np.interp(0.95 * mass[-1], mass, edges[1:]))


def write_csv(path: Path, x_name: str, estimates: Iterable[Estimate]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(x_name if field == "x" else field for field in Estimate._fields)
        for row in estimates:
            writer.writerow(f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row)
