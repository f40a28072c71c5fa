"""Puts a lease's record together."""

from collections.abc import Iterator
from datetime import datetime

from controller.model.causes import WORDS
from controller.model.request import Request
from controller.record_views import LeaseDates, ReadingsView, RecordView, RevisionView, StayView
from controller.service.controller import Controller
from controller.service.leases.lifecycle import State
from controller.service.leases.records import LeaseRecord
from controller.service.leases.site_clock import SiteClock
from controller.service.output import usage
from controller.service.output.totals import Totals
from controller.service.record import needs
from controller.service.record.totals import total_usage
from controller.views import DataTotals

# Starts round down and ends up, so that as `since` and `until` they take in the whole lease.
_ROUNDING_S = 0.499


def record_view(controller: Controller, name: str, caller: str) -> RecordView:
    controller.keep_time()
    record, clock = controller.bookings.lease(name, caller), controller.clock
    ledger, database, history = controller.bookings.ledger, controller.database, record.history
    data, rows = Totals(database, [record]).of(record), usage.read(database, record.first_task)
    total, notes = total_usage(record, rows, data, ledger)
    advice = needs.advise(record, rows, data, ledger, database, clock)
    return RecordView(
        **dict(lease_dates(record, clock)),
        revisions=list(_revisions(record, clock, ledger.now_s)),
        omitted_revisions=history.omitted_revisions,
        stays=list(_stays(record, clock, ledger.now_s)),
        omitted_stays=history.omitted_stays,
        data=data,
        readings=_readings(record, data, ledger.now_s),
        hostless_s=round(history.earlier.hostless_s + history.sums_at(ledger.now_s).hostless_s, 1),
        usage=total,
        asked=advice.asked,
        used=advice.used,
        advice=advice.needs,
        margin=needs.MARGIN,
        notes=[*_gaps(record), *notes, *advice.notes],
    )


def lease_dates(record: LeaseRecord, clock: SiteClock) -> LeaseDates:
    has_ended = record.state.is_final or record.state is State.ENDING
    return LeaseDates(
        id=record.id,
        tenant=record.tenant,
        state=record.state.public,
        reason=record.reason,
        submitted_at=_date(clock, record.history.submitted_s),
        started_at=_date(clock, record.history.started_s),
        ended_at=clock.date(record.end_s + _ROUNDING_S) if has_ended else None,
    )


def _date(clock: SiteClock, site_s: float | None) -> datetime | None:
    return None if site_s is None else clock.date(site_s - _ROUNDING_S)


def _readings(record: LeaseRecord, data: DataTotals, now_s: float) -> ReadingsView | None:
    """The output of a revision with no period cannot be told apart, so then there is no count."""
    history = record.history
    earlier = (each.request.get("period_s") for each in history.revisions)
    if not (record.request.period_s and all(earlier)) or history.omitted_revisions:
        return None
    due = len(record.hosts) * history.periods_at(now_s)
    delivered = data.stored + data.pruned + data.files + data.pruned_files
    lost = data.lost + data.lost_files
    other = max(due - delivered - data.missed - lost, 0)
    return ReadingsView(due=due, delivered=delivered, missed=data.missed, lost=lost, other=other)


def _revisions(record: LeaseRecord, clock: SiteClock, now_s: float) -> Iterator[RevisionView]:
    for each in (*record.history.revisions, record.present_revision(now_s)):
        request = Request.model_validate(each.request | {"points": record.request.points})
        yield RevisionView(
            revision=each.number,
            at=_date(clock, each.at_s),
            program=request.program,
            request=request.model_dump(mode="json", exclude_none=True),
            measured_w=each.measured_w,
            point_s=round(each.sums.point_s, 1),
            energy_j=round(each.sums.energy_j, 3),
        )


def _stays(record: LeaseRecord, clock: SiteClock, now_s: float) -> Iterator[StayView]:
    stays = (*record.history.ended_stays, *record.history.stays)
    for point, node, from_s, to_s, cause, about in sorted(stays, key=lambda stay: stay.point):
        yield StayView(
            point=point,
            node=node,
            start=clock.date(from_s),
            end=_date(clock, to_s),
            duration_s=round((now_s if to_s is None else to_s) - from_s, 1),
            cause=cause,
            cause_node=about or node if cause in WORDS else None,
        )


def _gaps(record: LeaseRecord) -> Iterator[str]:
    """What the record leaves out."""
    history = record.history
    if history.pre_upgrade_point_s is not None:
        hosts = ", ".join(sorted({node for _, node in record.placed})[:20])
        yield (
            "it ran under an earlier release, which did not record its submission, start, earlier "
            "revisions, stays on hosts, time without a host, CPU time, memory or energy; "
            f"hosts so far: {hosts or 'none'}"
        )
        yield (
            "its CPU time and energy before the upgrade are estimated from its request, and "
            "nothing is counted then for radios, batteries or idle power"
            if history.pre_upgrade_point_s
            else "how long it ran before the upgrade is unknown, and counts as 0"
        )
    elif history.upgraded_s is not None:
        yield "it was submitted to an earlier release, which recorded no times or earlier revisions"
    for kind, count in ("revisions", history.omitted_revisions), ("stays", history.omitted_stays):
        if count:
            yield f"older {kind} that are not listed, but count in the totals: {count:,}"
    if record.state.is_final and record.senders:
        yield f"{', '.join(record.awaited)} may still send output and usage"
