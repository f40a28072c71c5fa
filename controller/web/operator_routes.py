"""Routes for the operator's token alone."""

from collections.abc import Iterable

from fastapi import APIRouter, Depends, Request, Response

from controller.admission.decision import Move
from controller.inputs.validation import validated
from controller.service import status
from controller.service.leases.records import OPERATOR
from controller.service.runtime import Service
from controller.views import LinkList, MoveView, NewTenant, NewToken, NodeChange, Quota, TenantView
from controller.web.access import Served, require_operator
from controller.web.bodies import described, read_json

routes = APIRouter(dependencies=[Depends(require_operator)])


@routes.post("/v1/nodes/{name}/drain")
async def drain(name: str, service: Served) -> NodeChange:
    await service.until_ready()
    return _changed(service, name, service.controller.mover.set_drained(name, True))


@routes.post("/v1/nodes/{name}/resume")
async def resume(name: str, service: Served) -> NodeChange:
    await service.until_ready()
    return _changed(service, name, service.controller.mover.set_drained(name, False))


@routes.post("/v1/nodes/{name}/battery-replaced")
async def replace_battery(name: str, service: Served) -> NodeChange:
    service.controller.batteries.replace(service.controller.mover.member(name).id)
    return _changed(service, name, [])


@routes.get("/v1/links")
async def read_links(service: Served) -> LinkList:
    return status.links(service.controller)


@routes.post("/v1/survey", status_code=202)
async def order_survey(service: Served) -> LinkList:
    await service.until_ready()
    service.controller.mesh.order_survey()
    return status.links(service.controller)


@routes.post("/v1/tenants", status_code=201, openapi_extra=described(NewTenant))
async def create_token(http: Request, service: Served) -> NewToken:
    new = validated(NewTenant, await read_json(http), "request")
    return NewToken(name=new.name, token=service.controller.tenants.issue(new.name, new.quota))


@routes.patch("/v1/tenants/{name}/quota", openapi_extra=described(Quota))
async def change_quota(name: str, http: Request, service: Served) -> TenantView:
    service.controller.tenants.change_quota(
        name, validated(Quota, await read_json(http), "request")
    )
    service.controller.bookings.revision += 1
    return service.controller.tenants.view(name)


@routes.delete("/v1/tenants/{name}/token")
async def revoke_token(name: str, service: Served) -> TenantView:
    service.controller.decisions.revoke(name)
    return service.controller.tenants.view(name)


@routes.get("/metrics", response_class=Response)
async def read_metrics(http: Request) -> Response:
    response: Response = http.app.state.metrics.response()
    return response


def _changed(service: Service, name: str, moves: Iterable[Move]) -> NodeChange:
    controller = service.controller
    return NodeChange(
        node=status.node_view(controller, controller.fleet.members[name], OPERATOR),
        moves=[MoveView(**move._asdict()) for move in moves],
    )
