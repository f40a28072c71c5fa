"""What a lease takes from its tenant's allowance."""

import math
from typing import NamedTuple

from controller.admission.decision import Decision
from controller.model.duration import format_duration
from controller.model.ledger import Ledger
from controller.model.request import Request


class Outlook(NamedTuple):
    """What a lease will use from now to its end, where it runs now."""

    energy_j: float = 0.0  # from batteries: its hosts' and its relays'
    point_s: float = 0.0


def outlook(ledger: Ledger, name: str) -> Outlook:
    if (lease := ledger.leases.get(name)) is None:
        return Outlook()
    placed = [(point, host) for point, host in enumerate(lease.hosts) if host is not None]
    watts = sum(
        ledger.served[battery.node][name, point]
        for point, host in placed
        for battery in ledger.network.routes[host].batteries
    )
    left_s = lease.end_s - ledger.now_s
    return Outlook(watts * left_s, len(placed) * left_s)


class Allowance(NamedTuple):
    """What a tenant may still take."""

    points: float = math.inf
    duration_s: float = math.inf
    energy_j: float = math.inf

    def objection(self, request: Request, extra_s: float = 0) -> str:
        """One that no placement can remove."""
        if (extra_s or request.duration_s) > self.duration_s:
            most = format_duration(max(self.duration_s, 0))
            return f"over the quota on duration: at most {most}{' more' if extra_s else ''}"
        if not extra_s and len(request.points) > self.points:
            return f"over the quota on concurrent points: {max(self.points, 0):g} are left"
        return ""

    def applied(self, before: Ledger, decision: Decision) -> Decision:
        """The decision, or a refusal if its placement takes too much energy."""
        name = decision.request.id
        cost_j = outlook(decision.ledger, name).energy_j - outlook(before, name).energy_j
        if not decision.admitted or cost_j <= max(self.energy_j, 0):
            return decision
        left_j = max(self.energy_j, 0)
        why = f"over the quota on energy: it takes {cost_j:,.0f} J, and {left_j:,.0f} J are left"
        return Decision(
            decision.request, False, before, decision.strategy, decision.elapsed_ms, refusal=why
        )
