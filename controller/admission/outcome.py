"""A decision as its tenant reads it."""

import numpy as np

from controller.admission.decision import Decision
from controller.admission.explain import Excuse, blocked_points, rejection_reason
from controller.model.ledger import Ledger
from controller.views import EnergyView, MoveView, Outcome


def outcome_of(before: Ledger, decision: Decision, excuse: Excuse | None = None) -> Outcome:
    name, after, network = decision.request.id, decision.ledger, decision.ledger.network
    outcome = Outcome(
        id=name,
        admitted=decision.admitted,
        strategy=decision.strategy,
        decision_ms=round(decision.elapsed_ms, 2),
        fallback=decision.fallback,
    )
    if not decision.admitted:
        outcome.blocked = blocked_points(decision, excuse)
        outcome.reason = rejection_reason(decision, outcome.blocked)
        return outcome

    outcome.hosts = after.first_host_ids(name)
    outcome.routes = [
        [network.ids[node] for node in network.routes[plan[0].host].nodes] if plan else []
        for plan in after.leases[name].plans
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
