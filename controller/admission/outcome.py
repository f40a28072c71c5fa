"""A decision as its tenant reads it."""

import numpy as np

from controller.admission.decision import Decision
from controller.admission.explain import Excuse, blocked_points, rejection_reason
from controller.model.ledger import Ledger
from controller.views import EnergyView, MoveView, Outcome


def outcome_of(
    before: Ledger, decision: Decision, extra_s: float = 0, excuse: Excuse | None = None
) -> Outcome:
    name, after, network = decision.request.id, decision.ledger, decision.ledger.network
    outcome = Outcome(
        id=name,
        admitted=decision.admitted,
        strategy=decision.strategy,
        decision_ms=round(decision.elapsed_ms, 2),
        fallback=decision.fallback,
    )
    if not decision.admitted:
        outcome.blocked = blocked_points(decision, extra_s, excuse)
        outcome.reason = rejection_reason(decision, outcome.blocked)
        return outcome

    outcome.hosts = list(after.host_ids(name))
    outcome.routes = [
        [] if host is None else [network.ids[node] for node in network.routes[host].nodes]
        for host in after.leases[name].hosts
    ]
    outcome.moves = [MoveView(**move._asdict()) for move in decision.moves]
    outcome.woken = list(decision.woken)
    outcome.energy = [
        EnergyView(
            node=network.ids[node],
            cost_j=round(cost_j, 1),
            left_j=round(after.residual_j[node], 1),
        )
        for node in np.flatnonzero(after.residual_j != before.residual_j).tolist()
        if abs(cost_j := before.residual_j[node] - after.residual_j[node]) > 1e-6
    ]
    return outcome
