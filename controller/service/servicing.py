"""The operator's care of the site over time: seasons, and nodes booked out for maintenance."""

from controller.errors import InputError, NotFoundError
from controller.events import EventLog
from controller.model import schedule
from controller.model.lease import Closure
from controller.model.season import Season
from controller.service.calendar import maintenance_view
from controller.service.controller import Controller
from controller.service.leases import dates
from controller.service.leases.records import OPERATOR
from controller.service.leases.site_clock import dated_s
from controller.views import MaintenanceView, NewMaintenance, NewSeason, SeasonChange

_MOST_CLOSURES = 200

log = EventLog(__name__)


def start_season(controller: Controller, new: NewSeason) -> SeasonChange:
    bookings, clock = controller.bookings, controller.clock
    bookings.advance()
    ledger = bookings.ledger
    if new.service_at and new.service_in_s:
        raise InputError("give service_at or service_in_s, not both")
    wait_s = new.service_in_s
    if new.service_at:
        wait_s = clock.speed * schedule.delay_s(new.service_at, clock.wall_s(), "service_at")
    if new.batteries is None:
        nodes = (node.id for node in ledger.network.nodes if node.on_battery)
        names = [name for name in nodes if name not in controller.holds.removed]
    else:
        names = [controller.mover.member(name).id for name in dict.fromkeys(new.batteries)]

    season = Season(ledger.now_s, None if wait_s is None else ledger.now_s + wait_s)
    controller.batteries.replace(names, season)
    if new.reset_quotas:
        controller.tenants.reset_energy()
    view = dates.season(bookings.ledger, clock)
    service_at = view.service_at.isoformat() if view.service_at else None
    log.info(
        "season.started", batteries=len(names), service_at=service_at, quotas_reset=new.reset_quotas
    )
    return SeasonChange(season=view, batteries=names, quotas_reset=new.reset_quotas)


def book_maintenance(controller: Controller, new: NewMaintenance) -> MaintenanceView:
    """It is never refused for what is booked. That moves if it can, or is told of its risk."""
    bookings, clock = controller.bookings, controller.clock
    bookings.advance()
    nodes = frozenset(controller.mover.member(name).id for name in new.nodes)
    ledger = bookings.ledger.copy()
    wall_s = clock.wall_at(ledger.now_s)
    wait_s = clock.speed * schedule.delay_s(new.start, wall_s, "start") if new.start else 0
    # The latest is kept even when it is over, so that no number is used twice.
    number = max((each.number for each in ledger.closures), default=0) + 1
    ahead = [each for each in ledger.closures if each.to_s > ledger.now_s]
    if len(ahead) >= _MOST_CLOSURES:
        raise InputError(f"at most {_MOST_CLOSURES} times of maintenance may be booked")
    from_s = dated_s(ledger.now_s, wait_s)
    closure = Closure(nodes, from_s, from_s + new.duration_s, number, new.note)
    ledger.closures = (*ahead, closure)
    bookings.commit(ledger)
    bookings.revision += 1  # places in the queue are sought anew
    view = maintenance_view(controller, closure, OPERATOR)
    times = {"start": view.start.isoformat(), "end": view.end.isoformat()}
    log.info("maintenance.booked", id=number, nodes=view.nodes[:20], **times)
    controller.mover.mend(cause="maintenance")
    return view.model_copy(update={"affected": _still_affected(controller, closure, view)})


def cancel_maintenance(controller: Controller, number: int) -> MaintenanceView:
    bookings = controller.bookings
    bookings.advance()
    ledger = bookings.ledger.copy()
    ahead = (each for each in ledger.closures if each.to_s > ledger.now_s)
    if (closure := next((each for each in ahead if each.number == number), None)) is None:
        raise NotFoundError(f"no maintenance that is still to end has the id {number}")
    over = closure._replace(to_s=ledger.now_s, from_s=min(closure.from_s, ledger.now_s))
    ledger.closures = tuple(over if each is closure else each for each in ledger.closures)
    bookings.commit(ledger)
    bookings.revision += 1
    log.info("maintenance.cancelled", id=number)
    controller.mover.mend(cause="maintenance")
    return maintenance_view(controller, closure, OPERATOR).model_copy(update={"affected": []})


def _still_affected(controller: Controller, closure: Closure, view: MaintenanceView) -> list[str]:
    """Those that found no other host, whether or not they have lost theirs yet."""
    ledger = controller.bookings.ledger
    lacking = [
        name
        for name in view.affected
        if any(ledger.leases[run].open_points() for run in ledger.runs_of(name))
    ]
    return sorted({*lacking, *maintenance_view(controller, closure, OPERATOR).affected})
