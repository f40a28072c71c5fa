"""The routes. Every handler is a coroutine, so that it runs on the loop that owns the state."""

import secrets
from typing import Annotated

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from starlette.requests import ClientDisconnect

from controller.errors import InputError, NotFoundError, VsnError
from controller.inputs.files import parse_request
from controller.inputs.text import decode, parse_json
from controller.service import data
from controller.service.journal import PAGE_EVENTS, EventFilter
from controller.service.runtime import Service
from controller.service.status import lease_view, status
from controller.views import DataPage, EventPage, LeaseView, Outcome, Status

MAX_BODY_BYTES = 2_000_000

_Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


def create_app(service: Service) -> FastAPI:
    controller = service.controller

    async def authorise(bearer: _Bearer) -> None:
        offered = bearer.credentials if bearer else ""
        if not secrets.compare_digest(offered.encode(), service.token.encode()):
            problem = "the token is not valid" if bearer else "a token is needed"
            raise HTTPException(401, problem, {"WWW-Authenticate": "Bearer"})

    routes = APIRouter(prefix="/v1", dependencies=[Depends(authorise)])

    @routes.get("/status")
    async def read_status() -> Status:
        return status(controller, service.strategy.name)

    @routes.post("/leases", status_code=201)
    async def submit(http: Request, response: Response) -> Outcome:
        body = parse_json(decode(await _read_body(http), "request"), "request")
        outcome = await service.submit(parse_request(body, "request"))
        if not outcome.admitted:
            response.status_code = 409
        return outcome

    @routes.get("/leases/{name}")
    async def read_lease(name: str) -> LeaseView:
        return lease_view(controller, controller.lease(name))

    @routes.get("/leases/{name}/data")
    async def read_data(name: str, after: Annotated[int, Query(ge=0, lt=2**63)] = 0) -> DataPage:
        return data.page(controller.store.database, controller.lease(name), after)

    @routes.get("/events")
    async def read_events(
        after: Annotated[int | None, Query(ge=0, lt=2**63)] = None,
        limit: Annotated[int, Query(ge=1, le=PAGE_EVENTS)] = PAGE_EVENTS,
    ) -> EventPage:
        controller.journal.save()
        return controller.journal.page(EventFilter(), after, limit)

    @routes.delete("/leases/{name}")
    async def cancel(name: str) -> LeaseView:
        return lease_view(controller, controller.cancel(name))

    app = FastAPI(title="vsn-controller", openapi_url=None)
    app.include_router(routes)
    app.add_exception_handler(VsnError, _explain)
    return app


async def _read_body(http: Request) -> bytes:
    body = bytearray()
    try:
        async for chunk in http.stream():
            body += chunk
            if len(body) > MAX_BODY_BYTES:
                raise HTTPException(413, f"the body is over the limit of {MAX_BODY_BYTES:,} bytes")
    except ClientDisconnect:
        raise HTTPException(400, "the body broke off") from None
    return bytes(body)


async def _explain(_: Request, error: Exception) -> Response:
    code = (
        404 if isinstance(error, NotFoundError) else 422 if isinstance(error, InputError) else 503
    )
    return JSONResponse({"detail": str(error)}, code)
