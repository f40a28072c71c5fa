"""A typed client of the controller's HTTP API."""

import base64
import functools
import hashlib
import logging
import math
import os
import ssl
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar
from urllib.parse import quote

import httpx
from pydantic import TypeAdapter, ValidationError

from controller.errors import (
    BusyError,
    ForbiddenError,
    IncompleteError,
    InputError,
    NotFoundError,
    UnavailableError,
    UnsupportedError,
    VsnError,
)
from controller.inputs.files import read_request
from controller.model.fields import checked_name
from controller.model.request import Request
from controller.record_views import RecordView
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

DEFAULT_PORT = 8642
POLL_S = 0.25
PAST_THE_END = 2**62  # a cursor that gets an empty page, with only the totals
HOST_TIMEOUT_S = 60  # after a lease's end, for hosts that are offline
_POLLS_BEFORE_WARNING = 20
_REJECTED = 409
_ERRORS = {
    401: ForbiddenError,
    403: ForbiddenError,
    404: NotFoundError,
    413: InputError,
    422: InputError,
    429: BusyError,
    503: UnavailableError,
}
_PROXY_FAULTS = (502, 503, 504)
_NO_SUCH_ROUTE = ("Not Found", "Method Not Allowed")
_WHY_NO_ROUTE = "it is a controller of an older release, or the address is not a controller's"
_LONGEST_PAUSE_S = 2.0

_View = TypeVar("_View")
_Page = TypeVar("_Page", DataPage, LogPage, FilePage)

# Not structlog: the standard logger writes to standard error if nobody has configured it.
log = logging.getLogger("controller.client")


class Client:
    """A controller's client. With no arguments, it reads `VSN_URL`, `VSN_TOKEN` and `VSN_CA`."""

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        ca_file: Path | None = None,
        *,
        outage_s: float = math.inf,
    ) -> None:
        """`outage_s` is how long a call that waits or follows goes on without a controller."""
        self._outage_s = outage_s
        self._was_answered = False
        self.url = url or os.environ.get("VSN_URL") or f"http://127.0.0.1:{DEFAULT_PORT}"
        token = (token or os.environ.get("VSN_TOKEN", "")).strip()
        if not token:
            raise InputError("VSN_TOKEN is not set; the operator's is in <state>/operator.token")
        if not (token.isascii() and token.isprintable()):
            raise InputError("VSN_TOKEN holds characters that no token has")
        if not self.url.startswith(("http://", "https://")):
            raise InputError(f"VSN_URL must start with http:// or https://, got {self.url!r}")
        self._token, self._ca_file = token, ca_file
        try:
            self._http = httpx.Client(
                base_url=self.url,
                headers={"Authorization": f"Bearer {token}"},
                timeout=httpx.Timeout(120, connect=5),
                verify=_trust(self.url, ca_file or os.environ.get("VSN_CA")),
                trust_env=False,  # a proxy from the environment would see the token
            )
        except httpx.InvalidURL as error:
            raise InputError(f"VSN_URL {self.url!r} is not a URL: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._http.close()

    def clone(self, timeout_s: float) -> Self:
        """Return a second client of the same controller, with its own connection."""
        clone = type(self)(self.url, self._token, self._ca_file)
        clone._http.timeout = httpx.Timeout(timeout_s)
        return clone

    def submit(
        self, request: Request, queue_s: float = 0, *, keep_alive_s: float | None = None
    ) -> Outcome:
        """Ask for a lease. A rejection is an outcome, not an error."""
        query = {"queue_s": queue_s or None, "keep_alive_s": keep_alive_s}
        return self._call(Outcome, "POST", "leases", _body(request), **query)

    def keep_alive(self, name: str) -> LeaseView:
        """Keep a lease alive. It is cancelled unless this is called every `keep_alive_s`."""
        return self._call(LeaseView, "POST", f"leases/{_escaped(name)}/keep-alive")

    def plan(self, request: Request) -> Outcome:
        return self._call(Outcome, "POST", "plans", _body(request))

    def extend(self, name: str, extra_s: float) -> Outcome:
        return self._call(Outcome, "POST", f"leases/{_escaped(name)}/extend", {"extra_s": extra_s})

    def update(self, request: Request) -> Outcome:
        """Update the lease with this request's id. A rejection changes nothing."""
        body = _body(request) | request.model_dump(include={"times"}, exclude_unset=True)
        return self._call(Outcome, "PUT", f"leases/{_escaped(request.id)}", body)

    def cancel(self, name: str) -> LeaseView:
        return self._call(LeaseView, "DELETE", f"leases/{_escaped(name)}")

    def lease(self, name: str) -> LeaseView:
        return self._call(LeaseView, "GET", f"leases/{_escaped(name)}")

    def record(self, name: str) -> RecordView:
        """Return a lease's history, what it has used, and what to ask for next time."""
        return self._call(RecordView, "GET", f"leases/{_escaped(name)}/record")

    def wait(self, name: str) -> LeaseView:
        """Wait until the lease runs or has ended."""
        while (lease := self.retrying(lambda: self.lease(name))).state is not LeaseState.RUNNING:
            if lease.state.is_final:
                break
            time.sleep(POLL_S)
        return lease

    def data(self, name: str, after: int = 0) -> DataPage:
        """Return one page of samples, from the cursor `after` on."""
        return self._page(DataPage, name, "data", after)

    def samples(self, name: str, *, follow: bool = False) -> Iterator[SampleView]:
        """Yield every stored sample and, with `follow`, later ones until the lease is complete."""
        for page in self._pages(DataPage, name, "data", follow):
            yield from page.samples

    def logs(self, name: str, *, follow: bool = False) -> Iterator[LogLine]:
        for page in self._pages(LogPage, name, "logs", follow):
            yield from page.lines

    def files(self, name: str, *, follow: bool = False) -> Iterator[FileView]:
        for page in self._pages(FilePage, name, "files", follow):
            yield from page.files

    def read_file(self, name: str, file: FileView) -> bytes:
        content = self._call(bytes, "GET", f"leases/{_escaped(name)}/files/{file.id}")
        if hashlib.sha256(content).hexdigest() != file.sha256:
            raise VsnError(f"the file {file.name!r} of {name} does not match its SHA-256")
        return content

    def frame(self, name: str, *, follow: bool = False) -> "pandas.DataFrame":
        """Return the samples as a frame, with a column for each key of those that are JSON."""
        try:
            from controller.frames import to_frame
        except ImportError as error:
            advice = "pip install 'vsn-controller[pandas]'"
            raise VsnError(f"a frame needs pandas ({advice}): {error}") from None
        frame = to_frame(self.samples(name, follow=follow))
        lease = self.retrying(lambda: self.lease(name), only_if=follow)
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
        """Return the events after a cursor or, with none, the latest ones."""
        filters = {"request": request and _checked(request), "node": node and _checked(node)}
        return self._call(
            EventPage, "GET", "events", after=after, limit=limit, level=level, **filters
        )

    def status(self, *, packages: bool = False) -> Status:
        """With `packages`, each node has what its programs can import."""
        return self._call(Status, "GET", "status", packages=packages or None)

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

    def keep_up(self, node: str, duration_s: float) -> NodeChange:
        """Keep a node from going down for this long, from when it is up. 0 ends that."""
        body = {"duration_s": duration_s}
        return self._call(NodeChange, "POST", f"nodes/{_escaped(node)}/keep-up", body)

    def battery_replaced(self, node: str) -> NodeChange:
        return self._call(NodeChange, "POST", f"nodes/{_escaped(node)}/battery-replaced")

    def links(self) -> LinkList:
        return self._call(LinkList, "GET", "links")

    def survey(self) -> LinkList:
        """Start a survey and return at once. It has finished when `surveying` is false again."""
        return self._call(LinkList, "POST", "survey")

    def create_token(self, tenant: str, quota: Quota | None = None) -> NewToken:
        limits = quota.model_dump(exclude_unset=True) if quota else {}
        return self._call(NewToken, "POST", "tenants", {"name": _checked(tenant), "quota": limits})

    def change_quota(self, tenant: str, quota: Quota) -> TenantView:
        """Change the limits that `quota` sets. The others stay as they are."""
        limits = quota.model_dump(exclude_unset=True)
        return self._call(TenantView, "PATCH", f"tenants/{_escaped(tenant)}/quota", limits)

    def revoke_token(self, tenant: str) -> TenantView:
        return self._call(TenantView, "DELETE", f"tenants/{_escaped(tenant)}/token")

    def retrying(self, read: Callable[[], _View], *, only_if: bool = True) -> _View:
        """Retry a call through an outage, unless none was ever answered: the URL may be wrong."""
        since, pause_s = None, POLL_S
        while True:
            try:
                view = read()
            except (UnavailableError, BusyError) as error:
                if not (only_if and self._was_answered):
                    raise
                if since is None:
                    since = time.monotonic()
                    log.warning("warning: %s; trying again", error)
                if (waited_s := time.monotonic() - since) >= self._outage_s:
                    raise UnavailableError(f"gave up after {waited_s:.0f} s: {error}") from None
                time.sleep(pause_s)
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
                continue
            if since is not None:
                log.warning("the controller answers again, after %.0f s", time.monotonic() - since)
            return view

    def _pages(self, view: type[_Page], name: str, route: str, follow: bool) -> Iterator[_Page]:
        """Yield all stored pages and, with `follow`, later ones until the output is complete."""
        cursor, offline_since, polls, received = 0, None, 0, 0
        while True:
            read = functools.partial(self._page, view, name, route, cursor)
            page = self.retrying(read, only_if=follow)
            totals, before = page.totals, received
            received = totals.stored + totals.pruned + totals.files + totals.pruned_files
            if received < before:
                # Its cursors have gone back too, so what comes next would be passed over.
                raise IncompleteError("the controller was restored from a backup; read again")
            yield page
            if page.cursor != cursor:
                cursor = page.cursor
                continue
            if page.complete or not follow:
                return
            hosts, polls = ", ".join(page.offline), polls + page.state.is_final
            if polls == _POLLS_BEFORE_WARNING and not hosts:
                log.warning(
                    "the lease has ended; waiting for the rest from %s", ", ".join(page.awaited)
                )
            if not (page.state.is_final and page.offline and page.offline == page.awaited):
                offline_since = None
            elif offline_since is None:
                offline_since = time.monotonic()
                log.warning("warning: the lease has ended; waiting for offline hosts: %s", hosts)
            elif time.monotonic() - offline_since >= min(HOST_TIMEOUT_S, self._outage_s):
                raise IncompleteError(f"the output may be incomplete; offline hosts: {hosts}")
            time.sleep(POLL_S)

    def _call(
        self, view: type[_View], method: str, path: str, body: object = None, **query: Any
    ) -> _View:
        given = {key: value for key, value in query.items() if value is not None}
        try:
            response = self._http.request(method, f"/v1/{path}", json=body, params=given)
        except httpx.HTTPError as error:
            raise UnavailableError(f"cannot reach the controller at {self.url}: {error}") from None
        try:
            if response.is_success or response.status_code == _REJECTED:
                content: Any = response.content
                answer: _View = (
                    content if view is bytes else TypeAdapter(view).validate_json(content)
                )
                self._was_answered = True
                return answer
            if (detail := response.json()["detail"]) in _NO_SUCH_ROUTE:
                raise UnsupportedError(f"{self.url} lacks this call: {_WHY_NO_ROUTE}")
        except (ValidationError, ValueError, KeyError, TypeError):
            if (code := response.status_code) in _PROXY_FAULTS:
                raise UnavailableError(f"a proxy at {self.url} answers {code}") from None
            raise VsnError(f"{self.url} does not answer like a vsn controller") from None
        raise _ERRORS.get(response.status_code, VsnError)(detail)

    def _page(self, view: type[_Page], name: str, route: str, after: int) -> _Page:
        page = self._call(view, "GET", f"leases/{_escaped(name)}/{route}", after=after)
        if "complete" not in page.model_fields_set:  # a controller of release 0.1 does not know
            page.complete = page.state.is_final
            page.model_fields_set.discard("complete")
        return page


def _body(request: Request) -> dict[str, Any]:
    """Serialise a request without defaults, since an older controller refuses unknown keys."""
    body = request.brief()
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


def _trust(url: str, ca_file: Path | str | None) -> ssl.SSLContext:
    if not url.startswith("https"):
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # spares loading the system's certificates
    try:
        return ssl.create_default_context(cafile=ca_file or None)
    except OSError as error:
        raise InputError(f"{ca_file}: not a usable CA file: {error.strerror}") from None
