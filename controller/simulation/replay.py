"""A workload through admission, on virtual time."""

from collections.abc import Iterable, Iterator

from controller.admission.decide import decide
from controller.admission.decision import Decision
from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.model.request import Arrival
from controller.strategies.base import Strategy


def replay(network: Network, workload: Iterable[Arrival], strategy: Strategy) -> Iterator[Decision]:
    ledger = Ledger(network)
    for arrival in workload:
        ledger.advance(arrival.arrival_s)
        decision = decide(ledger, arrival, strategy)
        yield decision
        ledger = decision.ledger.copy()


def trace_line(decision: Decision) -> dict[str, object]:
    ledger = decision.ledger
    return {
        "request": decision.request.id,
        "admitted": decision.admitted,
        "placement": {name: ledger.host_ids(name) for name in ledger.leases},
        "time_s": ledger.now_s,
        "strategy": decision.strategy,
    }
