"""The operator's calls: drain and service nodes, start seasons, and manage tenants."""

from collections.abc import Iterable

from controller import views
from controller.admission.decide import Move
from controller.admission.explain import risks_by_run
from controller.errors import InputError, NotFoundError
from controller.events import EventLog, SomeNodes
from controller.model import schedule
from controller.model.lease import Closure
from controller.model.site import Season
from controller.service import status
from controller.service.calendar import maintenance_view
from controller.service.controller import Controller
from controller.service.leases import dates
from controller.service.leases.lifecycle import Trigger
from controller.service.leases.records import OPERATOR
from controller.service.leases.site_clock import dated_s
from controller.service.leases.tenants import THE_OPERATOR, Caller

_MOST_CLOSURES = 200
_REVOKED = "its tenant's token was revoked"

log = EventLog(__name__)


def set_drained(
    controller: Controller, name: str, is_drained: bool, caller: Caller = THE_OPERATOR
) -> views.NodeChange:
    bookings, holds = controller.bookings, controller.holds
    with controller.step(caller):
        before = risks_by_run(bookings.ledger, holds.excuse)
        unreachable = set(bookings.ledger.network.unreachable())
        holds.set_drained(holds.member(name), is_drained)
        log.info("node.drained" if is_drained else "node.resumed", node=name)
        moves = _recover(controller)
    change = _node_change(controller, name, moves)
    after = risks_by_run(bookings.ledger, holds.excuse)
    new = {lease for lease, runs in after.items() if runs.keys() - before.get(lease, {}).keys()}
    change.at_risk = sorted(new - bookings.leases.waiting.keys())
    cut_off = set(bookings.ledger.network.unreachable()) - unreachable
    change.cut_off = sorted(cut_off - {change.node.id})
    return change


def keep_up(
    controller: Controller, name: str, duration_s: float, caller: Caller = THE_OPERATOR
) -> views.NodeChange:
    with controller.step(caller):
        controller.stay_up.keep_up(controller.holds.member(name), duration_s)
    return _node_change(controller, name, [])


def replace_battery(
    controller: Controller, name: str, caller: Caller = THE_OPERATOR
) -> views.NodeChange:
    with controller.step(caller):
        controller.batteries.replace([controller.holds.member(name).id])
    return _node_change(controller, name, [])


def order_survey(
    controller: Controller, caller: Caller = THE_OPERATOR, *, of_channels: bool = False
) -> views.LinkList:
    with controller.step(caller):
        controller.mesh.order_survey(of_channels=of_channels)
    return status.links(controller)


def start_season(
    controller: Controller, new: views.NewSeason, caller: Caller = THE_OPERATOR
) -> views.SeasonChange:
    if new.service_at and new.service_in_s:
        raise InputError("give service_at or service_in_s, not both")
    clock, wait_s = controller.clock, new.service_in_s
    if new.service_at:
        wait_s = clock.speed * schedule.delay_s(new.service_at, clock.wall_s(), "service_at")
    with controller.step(caller):
        ledger = controller.bookings.ledger
        if new.batteries is None:
            nodes = (node.id for node in ledger.network.nodes if node.on_battery)
            names = [name for name in nodes if name not in controller.holds.removed]
        else:
            names = [controller.holds.member(name).id for name in dict.fromkeys(new.batteries)]
        season = Season(ledger.now_s, None if wait_s is None else ledger.now_s + wait_s)
        controller.batteries.replace(names, season)
        if new.reset_quotas:
            controller.tenants.reset_energy()
        view = dates.season(controller.bookings.ledger, clock)
        service_at = view.service_at.isoformat() if view.service_at else None
        log.info(
            "season.started",
            batteries=len(names),
            service_at=service_at,
            quotas_reset=new.reset_quotas,
        )
    return views.SeasonChange(season=view, batteries=names, quotas_reset=new.reset_quotas)


def book_maintenance(
    controller: Controller, new: views.NewMaintenance, caller: Caller = THE_OPERATOR
) -> views.MaintenanceView:
    """Leases never block it. They move if they can, and are otherwise told of their risk."""
    bookings, clock = controller.bookings, controller.clock
    with controller.step(caller):
        nodes = frozenset(controller.holds.member(name).id for name in new.nodes)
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
        view = maintenance_view(controller, closure, OPERATOR)
        times = {"start": view.start.isoformat(), "end": view.end.isoformat()}
        log.info("maintenance.booked", id=number, nodes=SomeNodes(view.nodes), **times)
        _recover(controller)
    # Only those that found no other host, whether or not they have lost theirs yet.
    ledger, unmoved = bookings.ledger, maintenance_view(controller, closure, OPERATOR).affected
    hostless = [
        name
        for name in view.affected
        if any(ledger.leases[run].open_points() for run in ledger.runs_of(name))
    ]
    return view.model_copy(update={"affected": sorted({*hostless, *unmoved})})


def cancel_maintenance(
    controller: Controller, number: int, caller: Caller = THE_OPERATOR
) -> views.MaintenanceView:
    with controller.step(caller):
        ledger = controller.bookings.ledger.copy()
        ahead = (each for each in ledger.closures if each.to_s > ledger.now_s)
        if (closure := next((each for each in ahead if each.number == number), None)) is None:
            raise NotFoundError(f"no maintenance that is still to end has the id {number}")
        over = closure._replace(to_s=ledger.now_s, from_s=min(closure.from_s, ledger.now_s))
        ledger.closures = tuple(over if each is closure else each for each in ledger.closures)
        controller.bookings.commit(ledger)
        log.info("maintenance.cancelled", id=number, nodes=SomeNodes(sorted(closure.nodes)))
        _recover(controller)
    return maintenance_view(controller, closure, OPERATOR).model_copy(update={"affected": []})


def create_token(
    controller: Controller, new: views.NewTenant, caller: Caller = THE_OPERATOR
) -> views.NewToken:
    with controller.step(caller):
        token = controller.tenants.issue(new.name, new.quota, is_operator=new.operator)
        return views.NewToken(name=new.name, token=token)


def change_quota(
    controller: Controller, tenant: str, changes: views.Quota, caller: Caller = THE_OPERATOR
) -> views.TenantView:
    with controller.step(caller):
        controller.tenants.change_quota(tenant, changes)
        controller.queue.reconsider(tenant)
        return controller.tenants.view(tenant)


def revoke_token(
    controller: Controller, tenant: str, caller: Caller = THE_OPERATOR
) -> views.TenantView:
    """What runs goes on to its end, but nothing new starts for the tenant.

    An operator's leases belong to all operators, and stay.
    """
    bookings = controller.bookings
    with controller.step(caller):
        controller.tenants.revoke(tenant)
        own = [record for record in bookings.leases if record.tenant == tenant]
        pending = [record.id for record in own if record.state.is_pending]
        bookings.close(Trigger.CANCEL, dict.fromkeys(pending, _REVOKED))
        if later := {each: runs for each in own if (runs := bookings.ledger.runs_of(each.id)[1:])}:
            ledger = bookings.ledger.copy()
            ledger.close_all(run for runs in later.values() for run in runs)
            bookings.commit(ledger)
        for record, runs in later.items():
            log.info("runs.cancelled", request=record.id, count=len(runs), reason=_REVOKED)
            controller.notes.add(record, 0, None, f"its later runs are cancelled: {_REVOKED}")
        return controller.tenants.view(tenant)


def _recover(controller: Controller) -> list[Move]:
    """Move what has to move, and report the risks now, so that their events name the caller."""
    moves = controller.mover.recover()
    controller.review_bookings()
    return moves


def _node_change(controller: Controller, name: str, moves: Iterable[Move]) -> views.NodeChange:
    return views.NodeChange(
        node=status.node_view(controller, controller.fleet.members[name], OPERATOR),
        moves=[views.MoveView(**move._asdict()) for move in moves],
    )
