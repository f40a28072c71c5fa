"""What only the operator may do: service nodes, order a survey, and manage tenants."""

from collections.abc import Iterable

from controller.admission.decision import Move
from controller.admission.risks import risks
from controller.service import status
from controller.service.controller import Controller
from controller.service.leases.records import OPERATOR
from controller.views import LinkList, MoveView, NewTenant, NewToken, NodeChange, Quota, TenantView


def set_drained(controller: Controller, name: str, drained: bool) -> NodeChange:
    before = risks(controller.bookings.ledger, controller.holds.excuse)
    change = _changed(controller, name, controller.mover.set_drained(name, drained))
    new = risks(controller.bookings.ledger, controller.holds.excuse).keys() - before.keys()
    change.at_risk = sorted(n for n in new if not controller.bookings.leases.by_id[n].is_waiting)
    return change


def replace_battery(controller: Controller, name: str) -> NodeChange:
    controller.batteries.replace([controller.mover.member(name).id])
    return _changed(controller, name, [])


def order_survey(controller: Controller) -> LinkList:
    controller.mesh.order_survey()
    return status.links(controller)


def create_token(controller: Controller, new: NewTenant) -> NewToken:
    return NewToken(name=new.name, token=controller.tenants.issue(new.name, new.quota))


def change_quota(controller: Controller, tenant: str, changes: Quota) -> TenantView:
    controller.tenants.change_quota(tenant, changes)
    controller.bookings.revision += 1
    return controller.tenants.view(tenant)


def revoke_token(controller: Controller, tenant: str) -> TenantView:
    controller.decisions.revoke(tenant)
    return controller.tenants.view(tenant)


def _changed(controller: Controller, name: str, moves: Iterable[Move]) -> NodeChange:
    return NodeChange(
        node=status.node_view(controller, controller.fleet.members[name], OPERATOR),
        moves=[MoveView(**move._asdict()) for move in moves],
    )
