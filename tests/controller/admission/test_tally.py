from controller.admission import tally
from controller.admission.decide import decide
from controller.strategies.catalog import make_strategy
from tests.support.sites import AT_A, fork, ledger_of, request


def test_an_endless_run_counts_every_request_and_keeps_the_latest_times(monkeypatch):
    monkeypatch.setattr(tally, "TIMES_KEPT", 3)
    decision = decide(ledger_of(fork()), request("r", AT_A), make_strategy("greedy"))
    counted = tally.Tally()
    for _ in range(5):
        counted.add(decision)
    assert (counted.summary()["offered"], len(counted.decision_ms)) == (5, 3)
