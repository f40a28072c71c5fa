"""Routes for any token. Handlers are coroutines, so they run on the loop that owns the state."""

import re
from typing import Annotated, Any, Literal, NamedTuple

from fastapi import APIRouter, Depends, Path, Query, Request, Response
from fastapi.responses import StreamingResponse

from controller import views
from controller.errors import InputError
from controller.inputs.files import parse_request
from controller.model import request as model
from controller.model.period import Period
from controller.record_views import LeasePage, RecordView
from controller.service import calendar, status
from controller.service.leases.records import LeaseRecord
from controller.service.leases.store import LeaseFilter
from controller.service.output import overview, pages
from controller.service.record import past
from controller.service.record.view import record_view
from controller.service.storage.database import Database
from controller.service.storage.disk import StoreError
from controller.service.storage.journal import EventFilter
from controller.web.access import Caller, Served, openapi_body, read_body, read_json
from controller.web.export import Export, in_turns
from controller.web.stored_first import AFTER_DECISIONS, AFTER_EVENTS, is_stored

routes = APIRouter(prefix="/v1")
output_routes = APIRouter(prefix="/v1/leases/{name}")  # samples, log and files

_REJECTED: dict[int | str, dict[str, Any]] = {
    409: {"model": views.Outcome, "description": "Rejected"}
}
_SUBMITTED = _REJECTED | {
    200: {"model": views.Outcome, "description": "Submitted before"},
    202: {"model": views.Outcome, "description": "Queued"},
}
_EXPORTED: dict[int | str, dict[str, Any]] = {
    200: {"content": {"application/zip": {}, "text/csv": {}}}
}
# A program wrote it, so no browser may render it as one of our pages.
_DOWNLOAD = {"Content-Disposition": "attachment", "X-Content-Type-Options": "nosniff"}
_Seconds = Annotated[float, Query(ge=0, le=model.MAX_DURATION_S, allow_inf_nan=False)]
_Cursor = Annotated[int, Query(ge=0, lt=2**63)]
_Time = Annotated[
    str | None,
    Query(
        description="A time with its offset from UTC, or a duration before now",
        examples=["2026-12-01T08:00:00Z", "2h"],
    ),
]


async def _period(_: Caller, since: _Time = None, until: _Time = None) -> Period:
    # A + that was not escaped arrives as a space.
    ends = (end and re.sub(r"(T[\d:.]+) (\d\d:?\d\d)$", r"\1+\2", end) for end in (since, until))
    return Period.parse(next(ends), next(ends), is_remote=True)


_Period = Annotated[Period, Depends(_period)]


async def _await_leases(service: Served, _: Caller) -> None:
    """For routes that read from the disk what has just been decided or reported."""
    controller, database = service.controller, service.controller.database
    controller.keep_time()
    controller.flush()
    unwritten = (*database.unwritten("leases").values(), *database.unwritten("meter").values())
    if not await is_stored(database, max((commit for commit, _ in unwritten), default=0)):
        raise StoreError(database.complaint("write", database.commit_fault))


@routes.get("/status", dependencies=[AFTER_DECISIONS])
async def read_status(service: Served, caller: Caller, packages: bool = False) -> views.Status:
    strategy = service.requests.strategy.name
    found = status.status(service.controller, strategy, caller.name, packages=packages)
    found.token_name = caller.by
    return found


@routes.get("/nodes/{name}")
async def read_node(name: str, service: Served, caller: Caller) -> views.NodeDetail:
    return status.node_detail(service.controller, name, caller.name)


@routes.get("/calendar")
async def read_calendar(
    service: Served, caller: Caller, span_s: _Seconds = 86_400
) -> views.Calendar:
    return calendar.calendar(service.controller, span_s, caller.name)


@routes.post("/plans", openapi_extra=openapi_body(model.Request))
async def plan(http: Request, service: Served, caller: Caller) -> views.Outcome:
    outcome = await service.requests.plan(parse_request(await read_json(http), "request"), caller)
    return status.censored(service.controller, outcome, caller.name)


@routes.post(
    "/leases", status_code=201, responses=_SUBMITTED, openapi_extra=openapi_body(model.Request)
)
async def submit(
    http: Request,
    response: Response,
    service: Served,
    caller: Caller,
    queue_s: _Seconds = 0,
    keep_alive_s: Annotated[
        float | None, Query(ge=1, le=model.MAX_DURATION_S, allow_inf_nan=False)
    ] = None,
) -> views.Outcome:
    request = parse_request(await read_json(http), "request")
    outcome = await service.requests.submit(request, caller, queue_s, keep_alive_s=keep_alive_s)
    if outcome.repeated:
        response.status_code = 200
    elif not outcome.admitted:
        response.status_code = 202 if outcome.state is views.LeaseState.QUEUED else 409
    return status.censored(service.controller, outcome, caller.name)


@routes.get("/leases", dependencies=[Depends(_await_leases)])
async def read_leases(
    service: Served,
    caller: Caller,
    period: _Period,
    after: _Cursor = 0,
    text: str | None = None,
    state: views.LeaseState | None = None,
    tenant: str | None = None,
    node: str | None = None,
) -> LeasePage:
    wanted = LeaseFilter(text, state, tenant, node)
    return past.leases(service.controller, wanted, period, after, caller.name)


@routes.get("/leases/{name}")
async def read_lease(name: str, service: Served, caller: Caller) -> views.LeaseView:
    return status.lease(service.controller, name, caller.name)


@routes.get("/leases/{name}/record")
async def read_record(name: str, service: Served, caller: Caller) -> RecordView:
    return record_view(service.controller, name, caller.name)


@routes.delete("/leases/{name}")
async def cancel(name: str, service: Served, caller: Caller) -> views.LeaseView:
    return status.lease_view(service.controller, service.requests.cancel(name, caller))


@routes.post("/leases/{name}/keep-alive")
async def keep_alive(name: str, service: Served, caller: Caller) -> views.LeaseView:
    return status.lease_view(service.controller, service.requests.keep_alive(name, caller))


@routes.post(
    "/leases/{name}/extend", responses=_REJECTED, openapi_extra=openapi_body(views.Extension)
)
async def extend(
    name: str, http: Request, response: Response, service: Served, caller: Caller
) -> views.Outcome:
    extension = await read_body(http, views.Extension)
    outcome = await service.requests.extend(name, extension.extra_s, caller)
    response.status_code = 200 if outcome.admitted else 409
    return status.censored(service.controller, outcome, caller.name)


@routes.put("/leases/{name}", responses=_REJECTED, openapi_extra=openapi_body(model.Request))
async def update(
    name: str, http: Request, response: Response, service: Served, caller: Caller
) -> views.Outcome:
    body = await read_json(http)
    request = parse_request({"id": name} | body if isinstance(body, dict) else body, "request")
    if request.id != name:
        raise InputError(f"request: id: is {request.id!r}, but the route names {name!r}")
    outcome = await service.requests.update(request, caller)
    response.status_code = 200 if outcome.admitted or outcome.is_requeued else 409
    return status.censored(service.controller, outcome, caller.name)


@routes.get("/events", dependencies=[AFTER_EVENTS])
async def read_events(
    service: Served,
    caller: Caller,
    period: _Period,
    after: Annotated[int | None, Query(ge=0, lt=2**63)] = None,
    limit: Annotated[int, Query(ge=1, le=views.PAGE_EVENTS)] = views.PAGE_EVENTS,
    request: str | None = None,
    node: str | None = None,
    level: views.Level = views.Level.INFO,
    commands: bool = True,
    actions: Annotated[bool, Query(description="Only what tenants and operators did")] = False,
) -> views.EventPage:
    wanted = EventFilter(request, node, level, None, period, commands, actions)
    return past.events(service.controller, wanted, after, limit, caller.name)


@routes.get("/tenants")
async def read_usage(service: Served, caller: Caller, period: _Period) -> list[views.TenantView]:
    """Return every tenant's usage to the operator, and only its own to a tenant."""
    if period.is_bounded:
        await _await_leases(service, caller)
    return past.usage(service.controller, period, caller.name)


class _Reading(NamedTuple):
    database: Database
    record: LeaseRecord
    paging: pages.Paging


async def _wanted(
    name: str,
    service: Served,
    caller: Caller,
    period: _Period,
    after: _Cursor = 0,
    last: Annotated[int | None, Query(ge=1, le=pages.PAGE_ROWS)] = None,
) -> _Reading:
    """Find the lease to read. It waits for the lease's state and the controller's lines only."""
    controller = service.controller
    database, store, notes = controller.database, controller.store, controller.notes
    record = controller.bookings.lease(name, caller.name)
    controller.flush()
    if commit := max(store.commit_of(name), notes.commit_of(record)):
        if not await is_stored(database, commit):
            raise StoreError(database.complaint("write", database.commit_fault))
        record = store.find_on_disk(name) or record  # it may have changed again meanwhile
    offline, has_all_notes = controller.senders.offline(record), not notes.commit_of(record)
    return _Reading(database, record, pages.Paging(after, last, offline, has_all_notes, period))


_Wanted = Annotated[_Reading, Depends(_wanted)]


@output_routes.get("/data")
async def read_data(wanted: _Wanted) -> views.DataPage:
    return pages.samples(*wanted)


@output_routes.get("/overview")
async def read_overview(
    name: str, service: Served, caller: Caller, period: _Period, point: _Cursor = 0
) -> views.Overview:
    """Return a few hundred evenly spaced samples of one point, for a chart."""
    record = service.controller.bookings.lease(name, caller.name)
    return overview.overview(service.controller.database, record, point, period)


@output_routes.get("/export", response_class=StreamingResponse, responses=_EXPORTED)
async def export(
    name: str,
    service: Served,
    caller: Caller,
    period: _Period,
    form: Annotated[Literal["zip", "csv"], Query(alias="format")] = "zip",
) -> StreamingResponse:
    """Return all samples as CSV, or a ZIP archive that also has the record, log and files."""
    controller, whole = service.controller, Export(*await _wanted(name, service, caller, period))
    if form == "csv":
        return StreamingResponse(in_turns(whole.csv()), 200, _DOWNLOAD, "text/csv")
    caveats = status.lease(controller, name, caller.name).caveats()
    chunks = whole.zip(record_view(controller, name, caller.name), caveats)
    return StreamingResponse(in_turns(chunks), 200, _DOWNLOAD, "application/zip")


@output_routes.get("/logs")
async def read_logs(wanted: _Wanted) -> views.LogPage:
    return pages.logs(*wanted)


@output_routes.get("/files")
async def read_files(wanted: _Wanted) -> views.FilePage:
    return pages.files(*wanted)


@output_routes.get("/files/{number}", response_class=Response)
async def read_file(
    name: str, number: Annotated[int, Path(ge=0, lt=2**63)], service: Served, caller: Caller
) -> Response:
    record = service.controller.bookings.lease(name, caller.name)
    content = pages.file_content(service.controller.database, record, number)
    return Response(content, media_type="application/octet-stream", headers=_DOWNLOAD)
