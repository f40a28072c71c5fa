import sys

import pytest

from controller.admission.decide import decide, judge, propose
from controller.admission.explain import rejection_reason
from controller.strategies.base import Strategy
from controller.strategies.catalog import make_strategy
from tests.support.sites import AT_A, AT_B, HOUR, MIDDLE, chain, fork, ledger_of, request


class Scripted(Strategy):
    name = "scripted"

    def __init__(self, answer):
        self.answer = answer

    def place(self, draft, name):
        return self.answer


def crowded():
    """A decision that takes a chain of moves, which is beyond the greedy."""
    described = chain(4, sensing_range_m=16, cpu_mips=100)
    ledger = ledger_of(described, request("one", (45, 0)), request("two", (75, 0)))
    return ledger, request("new", (30, 0))


def test_the_greedy_decides_when_the_solver_is_missing(mocker):
    mocker.patch.dict(sys.modules, {"ortools.linear_solver": None})
    decision = decide(ledger_of(fork()), request("r", MIDDLE), make_strategy("mixed"))
    assert (decision.admitted, decision.strategy) == (True, "greedy")
    assert "OR-Tools is not available" in decision.fallback


def test_the_greedy_decides_when_the_solver_fails(mocker):
    mocker.patch(
        "ortools.linear_solver.pywraplp.Solver.SolveWithProto", side_effect=RuntimeError("boom")
    )
    decision = decide(*crowded(), make_strategy("only-restrictions"))
    assert (decision.strategy, decision.fallback) == ("greedy", "the solver failed: boom")


def test_the_greedy_decides_when_time_runs_out():
    decision = decide(*crowded(), make_strategy("mixed", 1e-9))
    assert decision.strategy == "greedy"
    assert "time limit" in decision.fallback


def test_a_proof_of_infeasibility_is_a_rejection_and_no_fallback():
    ledger = ledger_of(fork(cpu_mips=100), request("a", AT_A), request("b", AT_B))
    decision = decide(ledger, request("r", MIDDLE), make_strategy("mixed"))
    assert (decision.admitted, decision.strategy, decision.fallback) == (False, "mixed", "")
    assert decision.ledger is ledger


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ({"new": (1,)}, "cpu_mips at a"),
        ({"new": (0,)}, "coverage at s"),
        ({"new": (1,), "old": (None,)}, "it leaves a point without a host"),
        ({}, "it leaves a point without a host"),
    ],
)
def test_the_ledger_overrules_a_bad_answer(answer, cause):
    ledger = ledger_of(fork(cpu_mips=100), request("old", AT_A))
    decision = decide(ledger, request("new", MIDDLE), Scripted(answer))
    assert decision.fallback == f"the ledger refused the answer: {cause}"
    assert (decision.ledger.host_ids("old"), decision.ledger.host_ids("new")) == (("a",), ("b",))


def test_a_proposal_survives_the_end_of_a_lease_that_it_moves():
    ledger = ledger_of(fork(cpu_mips=100), request("old", MIDDLE))
    proposal = propose(ledger, request("new", AT_A), make_strategy("mixed"))
    ledger.advance(HOUR)
    decision = judge(ledger, proposal)
    assert (decision.admitted, decision.moves, decision.fallback) == (True, (), "")
    assert decision.ledger.leases["new"].end_s == 2 * HOUR


@pytest.mark.parametrize(
    ("described", "asked", "reason"),
    [
        (chain(), request("r", (0, 0), (45, 0)), "no node covers point 1 at (45, 0)"),
        (
            chain(nodes={"c": {"sensors": ["mic"]}}),
            request("r", (0, 0), sensor="mic"),
            "no node with sensor 'mic' covers point 0 at (0, 0)",
        ),
        (
            chain(nodes={"s": {"sensors": ["camera", "temperature"]}}),
            request("r", (0, 0), sensor="Temprature"),
            "no node has the sensor 'Temprature'; the site has 'temperature', 'camera'",
        ),
        (chain(), request("r", (0, 0), sensor="mic"), "the site has none"),
        (
            chain(nodes={"c": {"z": 99}}),
            request("r", (90, 0)),
            "no room for point 0 at (90, 0): c reaches no sink",
        ),
        (
            chain(nodes={"a": {"battery_j": 4}}),
            request("r", (60, 0), rate_bps=0),
            "no room for point 0 at (60, 0): for b, relay a lacks 6.0 J",
        ),
    ],
)
def test_a_rejection_says_why(described, asked, reason):
    assert reason in rejection_reason(decide(ledger_of(described), asked, make_strategy("greedy")))
