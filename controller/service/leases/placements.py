"""What the ledger holds of a lease, as the fields of its record, and back."""

from collections.abc import Container, Iterable, Iterator
from typing import Any

from controller.admission.quota import Outlook, outlook
from controller.admission.snapshot import Holding, holding
from controller.model.lease import later_run
from controller.model.ledger import Ledger
from controller.service.leases.records import Checked, LeaseRecord, StoredRun


def changed_fields(record: LeaseRecord, ledger: Ledger) -> dict[str, Any]:
    """Empty if the record is as the ledger has it."""
    names = ledger.runs_of(record.id)
    if not names:
        return {}
    leases = [ledger.leases[name] for name in names]
    if record.checked and record.checked[:2] == (ledger.network, leases):
        return {}
    first, hosts = leases[0], ledger.host_ids(record.id)
    is_plain = first.start_s <= ledger.now_s and first.request.times == 1
    is_plain = is_plain and all(not plan or plan[0].to_s >= first.end_s for plan in first.plans)
    held = [] if is_plain else [holding(ledger.network, n, ledger.leases[n]) for n in names]
    plan = [StoredRun(each.run, each.start_s, each.end_s, each.plans) for each in held]
    if (hosts, first.end_s, plan) == (record.hosts, record.end_s, record.plan):
        record.checked = Checked(ledger.network, leases, outlook(ledger, record.id))
        return {}
    return {
        "hosts": hosts,
        "end_s": first.end_s,
        "plan": plan,
        "senders": dict.fromkeys(filter(None, hosts), 0) | record.senders,
        "placed": record.placed | {(n, host) for n, host in enumerate(hosts) if host},
        "checked": None,
    }


def promises(
    ledger: Ledger, records: Iterable[LeaseRecord], changed: Container[LeaseRecord]
) -> dict[str, Outlook]:
    """By tenant. Reservations may be many, so only those that `changed` are added up anew."""
    totals: dict[str, tuple[float, float]] = {}
    for record in records:
        checked = record.checked if record.is_ahead and record not in changed else None
        is_known = checked and checked.network is ledger.network
        energy_j, point_s = checked.outlook if checked and is_known else outlook(ledger, record.id)
        so_far_j, so_far_s = totals.get(record.tenant, (0.0, 0.0))
        totals[record.tenant] = so_far_j + energy_j, so_far_s + point_s
    return {tenant: Outlook(*total) for tenant, total in totals.items()}


def holdings(record: LeaseRecord) -> Iterator[Holding]:
    if record.state.holds_resources and not record.plan:
        plans = [[(host, record.end_s)] if host else [] for host in record.hosts]
        yield Holding(record.id, record.placeable, 0, 0.0, record.end_s, plans)
    elif record.state.holds_resources or record.is_ahead:
        for run in record.plan[:1]:
            yield Holding(record.id, record.placeable, *run)
        for run in record.plan[1:]:
            yield Holding(later_run(record.id, run.number), record.request, *run)
