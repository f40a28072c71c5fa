"""Why something that is booked may not be served, in a tenant's words."""

from collections.abc import Iterator

from controller.admission.explain import Excuse, lack_of_host
from controller.admission.recovery import closed_out
from controller.model.ledger import Ledger


def risks(ledger: Ledger, excuse: Excuse) -> dict[str, str]:
    """By request id, the first. A point that has no host right now is past being at risk."""
    found: dict[str, tuple[int, str]] = {}
    for name, text in _each(ledger, excuse):
        lease = ledger.leases[name]
        which = f"run {lease.run + 1}: " if lease.request.times > 1 else ""
        if lease.request.id not in found or lease.run < found[lease.request.id][0]:
            found[lease.request.id] = lease.run, which + text
    return {name: text for name, (_, text) in found.items()}


def _each(ledger: Ledger, excuse: Excuse) -> Iterator[tuple[str, str]]:
    ids, explained = ledger.network.ids, set()
    for name, lease in ledger.leases.items():
        for point in lease.open_points() if lease.request.id not in explained else ():
            plan = lease.plans[point]
            if plan or lease.start_s > ledger.now_s:
                after = f" after {ids[plan[-1].host]}" if plan else ""
                causes = lack_of_host(ledger, name, point, excuse)
                yield name, f"point {point} has no host{after}{causes and ': '}{causes}"
                explained.add(lease.request.id)
                break
    for node in ledger.overpromised():
        ahead = ((each.stay.name, each.stay.point) for each in ledger.expected[node])
        for name, point in (*ledger.served[node], *ahead):
            yield name, f"the battery of {ids[node]} may not last for point {point}"
    for stay, node in closed_out(ledger):
        role = "host" if node == stay.host else "relay"
        text = f"{ids[node]}, the {role} of point {stay.point}, is booked out for maintenance"
        yield stay.name, text
