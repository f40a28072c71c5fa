import statistics

import pytest
from hypothesis import given, settings

from controller.admission.decide import decide
from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.strategies.catalog import make_strategy
from controller.strategies.solver import RELATIVE_GAP
from tests.support import reckoning
from tests.support.sites import AT_A, MIDDLE, chain, fork, ledger_of, request

SCORES = {
    "only-restrictions": lambda left: 0,
    "total": statistics.fmean,
    "max-min": min,
    "mixed": lambda left: min(left) + statistics.fmean(left),
}


@pytest.mark.parametrize("name", SCORES)
@settings(max_examples=60)
@given(site=reckoning.sites(4), workload=reckoning.workloads(3, 2))
def test_each_decision_is_as_good_as_brute_force(name, site, workload):
    def score(left):
        return SCORES[name](list(left.values())) if left else 0

    ledger = Ledger(Network(site))
    for gap_s, asked in workload:
        ledger.advance(ledger.now_s + gap_s)
        best = max(map(score, reckoning.every_outcome(ledger, asked)), default=None)
        decision = decide(ledger, asked, make_strategy(name, 30))
        assert (decision.admitted, decision.fallback) == (best is not None, "")
        if decision.admitted:
            ours = score(reckoning.residuals(ledger, reckoning.leases_of(decision.ledger)))
            assert ours == pytest.approx(best, rel=RELATIVE_GAP, abs=1e-4)
        ledger = decision.ledger


def test_total_prefers_an_awake_node_and_max_min_a_full_one():
    ledger = ledger_of(fork(wake_j=500), request("old", AT_A))
    hosts = {
        name: decide(ledger, request("new", MIDDLE), make_strategy(name)).ledger.host_ids("new")
        for name in ("total", "max-min")
    }
    assert hosts == {"total": ("a",), "max-min": ("b",)}


@pytest.mark.parametrize("name", SCORES)
def test_it_finds_a_chain_of_moves_that_the_greedy_does_not(name):
    described = chain(4, sensing_range_m=16, cpu_mips=100)
    ledger = ledger_of(described, request("one", (45, 0)), request("two", (75, 0)))
    assert not decide(ledger, request("new", (30, 0)), make_strategy("greedy")).admitted
    after = decide(ledger, request("new", (30, 0)), make_strategy(name)).ledger
    assert [after.host_ids(each) for each in ("new", "one", "two")] == [("a",), ("b",), ("c",)]
