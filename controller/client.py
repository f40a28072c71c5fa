"""A typed client of the controller's HTTP API."""

import base64
import functools
import hashlib
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import quote

from controller.connection import POLL_S, Connection, log
from controller.errors import (
    BusyError,
    ForbiddenError,
    IncompleteError,
    InputError,
    NotFoundError,
    UnavailableError,
    VsnError,
)
from controller.inputs.files import read_request
from controller.model.fields import checked_name
from controller.model.request import Request
from controller.views import (
    Calendar,
    DataPage,
    EventPage,
    FilePage,
    FileView,
    LeaseState,
    LeaseView,
    LinkList,
    LogLine,
    LogPage,
    MaintenanceView,
    NewMaintenance,
    NewSeason,
    NewToken,
    NodeChange,
    NodeDetail,
    Outcome,
    Quota,
    SampleView,
    SeasonChange,
    Status,
    TenantView,
)

if TYPE_CHECKING:
    import pandas

__all__ = [
    "BusyError", "Client", "ForbiddenError", "IncompleteError", "InputError", "NewMaintenance",
    "NewSeason", "NotFoundError", "Quota", "Request", "UnavailableError", "VsnError",
    "read_request",
]  # fmt: skip

_Page = TypeVar("_Page", DataPage, LogPage, FilePage)


class Client(Connection):
    """Without arguments, it reads `VSN_URL`, `VSN_TOKEN` and `VSN_CA`."""

    def submit(
        self, request: Request, queue_s: float = 0, *, keep_alive_s: float | None = None
    ) -> Outcome:
        """A rejection is an outcome, not an error."""
        query = {"queue_s": queue_s or None, "keep_alive_s": keep_alive_s}
        return self._call(Outcome, "POST", "leases", _body(request), **query)

    def keep_alive(self, name: str) -> LeaseView:
        """A lease with a `keep_alive_s` lapses unless this is called that often."""
        return self._call(LeaseView, "POST", f"leases/{_escaped(name)}/keep-alive")

    def plan(self, request: Request) -> Outcome:
        return self._call(Outcome, "POST", "plans", _body(request))

    def extend(self, name: str, extra_s: float) -> Outcome:
        return self._call(Outcome, "POST", f"leases/{_escaped(name)}/extend", {"extra_s": extra_s})

    def update(self, request: Request) -> Outcome:
        """For the lease that has its id. A rejection is an outcome, and changes nothing."""
        body = _body(request) | request.model_dump(include={"times"}, exclude_unset=True)
        return self._call(Outcome, "PUT", f"leases/{_escaped(request.id)}", body)

    def cancel(self, name: str) -> LeaseView:
        return self._call(LeaseView, "DELETE", f"leases/{_escaped(name)}")

    def lease(self, name: str) -> LeaseView:
        return self._call(LeaseView, "GET", f"leases/{_escaped(name)}")

    def wait(self, name: str) -> LeaseView:
        """Until the lease runs or has ended."""
        while (lease := self.patiently(lambda: self.lease(name))).state is not LeaseState.RUNNING:
            if lease.state.is_final:
                break
            time.sleep(POLL_S)
        return lease

    def data(self, name: str, after: int = 0) -> DataPage:
        """One page of samples, from the cursor `after` on."""
        return self._page(DataPage, name, "data", after)

    def samples(self, name: str, *, follow: bool = False) -> Iterator[SampleView]:
        """Every stored sample, and with `follow` those that come until there will be no more."""
        for page in self._pages(functools.partial(self.data, name), follow):
            yield from page.samples

    def logs(self, name: str, *, follow: bool = False) -> Iterator[LogLine]:
        for page in self._pages(functools.partial(self._page, LogPage, name, "logs"), follow):
            yield from page.lines

    def files(self, name: str, *, follow: bool = False) -> Iterator[FileView]:
        for page in self._pages(functools.partial(self._page, FilePage, name, "files"), follow):
            yield from page.files

    def read_file(self, name: str, file: FileView) -> bytes:
        content = self._call(bytes, "GET", f"leases/{_escaped(name)}/files/{file.id}")
        if hashlib.sha256(content).hexdigest() != file.sha256:
            raise VsnError(f"the file {file.name!r} of {name} does not match its SHA-256")
        return content

    def frame(self, name: str, *, follow: bool = False) -> "pandas.DataFrame":
        """The samples, with a column for each key of those that are JSON objects."""
        try:
            from controller.frames import to_frame
        except ImportError as error:
            advice = "pip install 'vsn-controller[pandas]'"
            raise VsnError(f"a frame needs pandas ({advice}): {error}") from None
        frame = to_frame(self.samples(name, follow=follow))
        lease = self.patiently(lambda: self.lease(name), only_if=follow)
        for caveat in lease.caveats():
            log.warning("warning: %s", caveat)
        frame.attrs = lease.data.model_dump()
        return frame

    def events(
        self,
        after: int | None = None,
        limit: int = 1000,
        *,
        request: str | None = None,
        node: str | None = None,
        level: str | None = None,
    ) -> EventPage:
        """The events after a cursor or, with none, the latest ones."""
        request, node = (name and _checked(name) for name in (request, node))
        return self._call(
            EventPage,
            "GET",
            "events",
            after=after,
            limit=limit,
            request=request,
            node=node,
            level=level,
        )

    def status(self) -> Status:
        return self._call(Status, "GET", "status")

    def node(self, name: str) -> NodeDetail:
        return self._call(NodeDetail, "GET", f"nodes/{_escaped(name)}")

    def calendar(self, span_s: float = 86_400) -> Calendar:
        return self._call(Calendar, "GET", "calendar", span_s=span_s)

    def start_season(self, season: NewSeason) -> SeasonChange:
        return self._call(SeasonChange, "POST", "seasons", season.model_dump(mode="json"))

    def book_maintenance(self, wanted: NewMaintenance) -> MaintenanceView:
        return self._call(MaintenanceView, "POST", "maintenance", wanted.model_dump(mode="json"))

    def cancel_maintenance(self, number: int) -> MaintenanceView:
        return self._call(MaintenanceView, "DELETE", f"maintenance/{number:d}")

    def usage(self) -> list[TenantView]:
        return self._call(list[TenantView], "GET", "tenants")

    def drain(self, node: str) -> NodeChange:
        return self._call(NodeChange, "POST", f"nodes/{_escaped(node)}/drain")

    def resume(self, node: str) -> NodeChange:
        return self._call(NodeChange, "POST", f"nodes/{_escaped(node)}/resume")

    def battery_replaced(self, node: str) -> NodeChange:
        return self._call(NodeChange, "POST", f"nodes/{_escaped(node)}/battery-replaced")

    def links(self) -> LinkList:
        return self._call(LinkList, "GET", "links")

    def survey(self) -> LinkList:
        """Returns at once. The mesh is done when `surveying` is false again."""
        return self._call(LinkList, "POST", "survey")

    def create_token(self, tenant: str, quota: Quota | None = None) -> NewToken:
        limits = quota.model_dump(exclude_unset=True) if quota else {}
        return self._call(NewToken, "POST", "tenants", {"name": _checked(tenant), "quota": limits})

    def change_quota(self, tenant: str, quota: Quota) -> TenantView:
        """Limits that `quota` was not given stay as they are."""
        limits = quota.model_dump(exclude_unset=True)
        return self._call(TenantView, "PATCH", f"tenants/{_escaped(tenant)}/quota", limits)

    def revoke_token(self, tenant: str) -> TenantView:
        return self._call(TenantView, "DELETE", f"tenants/{_escaped(tenant)}/token")

    def _page(self, view: type[_Page], name: str, route: str, after: int) -> _Page:
        page = self._call(view, "GET", f"leases/{_escaped(name)}/{route}", after=after)
        if "complete" not in page.model_fields_set:  # a controller of release 0.1 does not know
            page.complete = page.state.is_final
            page.model_fields_set.discard("complete")
        return page


def _body(request: Request) -> dict[str, Any]:
    """Without defaults, since an older controller refuses the keys that it does not know."""
    body = request.model_dump(mode="json", exclude_defaults=True)
    if request.code is not None:
        body.pop("program", None)
        body["program_base64"] = base64.b64encode(request.code).decode()
    return body


def _checked(name: str) -> str:
    if not isinstance(name, str):
        raise InputError(f"an id is text, not a {type(name).__name__}; give its `.id`")
    try:
        return checked_name(name)
    except ValueError as error:
        raise InputError(f"the id {name!a} {error}") from None


def _escaped(name: str) -> str:
    return quote(_checked(name), safe="")
