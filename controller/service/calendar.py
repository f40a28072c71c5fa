"""What is booked on each node, as one caller may see it: that a node is taken, not by whom."""

import math
from collections.abc import Iterator

from controller.admission.recovery import closed_out
from controller.model import forecast, profile
from controller.model.lease import Closure
from controller.service.controller import Controller
from controller.service.leases import dates
from controller.service.leases.lifecycle import State
from controller.service.leases.records import OPERATOR
from controller.views import BookingView, Calendar, MaintenanceView, NodeCalendar


def calendar(controller: Controller, span_s: float, caller: str) -> Calendar:
    controller.keep_time()
    ledger, clock = controller.bookings.ledger, controller.clock
    to_s, records = ledger.now_s + span_s, controller.bookings.leases.by_id
    nodes = [
        _node_calendar(controller, number, to_s, caller)
        for number, node in enumerate(ledger.network.nodes)
        if node.id not in controller.holds.removed
    ]
    ahead = (closure for closure in ledger.closures if closure.to_s > ledger.now_s)
    return Calendar(
        start=clock.date(ledger.now_s),
        end=clock.date(to_s),
        nodes=nodes,
        maintenance=[maintenance_view(controller, closure, caller) for closure in ahead],
        season=dates.season(ledger, clock),
        at_risk={
            name: risk
            for name, risk in controller.timetable.at_risk.items()
            if name in records and caller in (OPERATOR, records[name].tenant)
        },
    )


def _node_calendar(controller: Controller, number: int, to_s: float, caller: str) -> NodeCalendar:
    ledger, date = controller.bookings.ledger, controller.clock.date
    node = ledger.network.nodes[number]
    bookings = sorted(_bookings(controller, number, to_s, caller), key=lambda each: each.start)
    if not node.on_battery:
        return NodeCalendar(id=node.id, bookings=bookings, capacity_j=None)
    charge, empty_s = (
        forecast.projected_j(ledger, number, to_s),
        forecast.empty_at_s(ledger, number),
    )
    return NodeCalendar(
        id=node.id,
        bookings=bookings,
        capacity_j=node.battery_j,
        reserve_j=node.reserve_j,
        charge=[(date(at_s), round(joules, 1)) for at_s, joules in charge],
        empty_at=None if math.isinf(empty_s) else date(empty_s),
        misses_service=forecast.misses_service(ledger, number),
    )


def maintenance_view(controller: Controller, closure: Closure, caller: str) -> MaintenanceView:
    ledger, records = controller.bookings.ledger, controller.bookings.leases.by_id
    hit = {ledger.leases[stay.name].request.id for stay, _ in closed_out(ledger, [closure])}
    hit -= controller.bookings.leases.waiting.keys()
    return MaintenanceView(
        id=closure.number,
        nodes=sorted(closure.nodes),
        start=controller.clock.date(closure.from_s),
        end=controller.clock.date(closure.to_s),
        note=closure.note,
        affected=sorted(name for name in hit if caller in (OPERATOR, records[name].tenant)),
    )


def _bookings(controller: Controller, node: int, to_s: float, caller: str) -> Iterator[BookingView]:
    ledger, date = controller.bookings.ledger, controller.clock.date
    now_s = ledger.now_s
    for stay in profile.during(ledger.stays[node], now_s, to_s):
        record = controller.bookings.leases.by_id[ledger.leases[stay.name].request.id]
        ahead = "queued" if record.state is State.WAITING else "reserved"
        view = BookingView(
            kind=ahead if stay.from_s > now_s else "running",
            start=date(max(stay.from_s, now_s)),
            end=date(stay.to_s),
            exclusive=record.request.exclusive,
        )
        if caller in (OPERATOR, record.tenant):
            view.request, view.tenant, view.point = record.id, record.tenant, stay.point
            run = ledger.leases[stay.name].run
            view.run = run + 1 if record.request.times > 1 else None
            view.at_risk = controller.timetable.runs_at_risk.get(record.id, {}).get(run, "")
        yield view
    for nodes, from_s, until_s, *_ in ledger.closures:
        if ledger.network.ids[node] in nodes and from_s < to_s and until_s > now_s:
            yield BookingView(kind="maintenance", start=date(max(from_s, now_s)), end=date(until_s))
