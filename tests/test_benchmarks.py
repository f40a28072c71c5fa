"""The arithmetic behind the figures in the docs."""

import numpy as np
import pytest

from benchmarks import load
from benchmarks.intervals import lead, mean, ratio
from controller.simulation.scenario import Scenario


def test_pairing_takes_out_what_the_instances_differ_by():
    assert f"{lead([11, 110, 550], [10, 100, 500]):+.1%}" == "+10.0% ± 0.0%"


def test_one_run_is_printed_without_an_interval():
    assert f"{mean([3]):.1f}" == "3.0"


def test_the_interval_of_a_ratio_holds_the_truth_19_times_in_20():
    random, held = np.random.default_rng(0), []
    for _ in range(1000):
        offered = random.choice([100, 200, 600], 84)
        admitted = random.binomial(offered, random.uniform(0.5, 0.9, 84))
        middle, half = ratio(admitted.tolist(), offered.tolist())
        held.append(abs(middle - 0.7) <= half)
    assert np.mean(held) == pytest.approx(0.95, abs=0.02)


def test_the_load_is_steady_from_the_start_of_measuring():
    planned = list(load.timetable(Scenario(6).generate(0)[1], 1000))

    def running(at_s):
        return sum(due_s <= at_s < due_s + asked.duration_s for due_s, asked in planned)

    assert min(due_s for due_s, _ in planned) >= -load.FILLING_S - load.SETTLING_S
    assert running(0) == pytest.approx(np.mean([running(at_s) for at_s in range(1000)]), rel=0.4)
