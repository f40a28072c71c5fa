"""A typed client of the controller's HTTP API."""

import base64
import functools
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
    InputError,
    NotFoundError,
    UnavailableError,
    VsnError,
)
from controller.inputs.files import read_request
from controller.model.fields import checked_name
from controller.model.request import Request
from controller.views import (
    DataPage,
    EventPage,
    LeaseState,
    LeaseView,
    LinkList,
    NewToken,
    NodeChange,
    NodeDetail,
    Outcome,
    Quota,
    SampleView,
    Status,
    TenantView,
)

if TYPE_CHECKING:
    import pandas

__all__ = [
    "BusyError", "Client", "ForbiddenError", "InputError", "NotFoundError", "Quota", "Request",
    "UnavailableError", "VsnError", "read_request",
]  # fmt: skip

DEFAULT_PORT = 8642
POLL_S = 0.25
_POLLS_AFTER_END = 8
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
_LONGEST_PAUSE_S = 2.0

_View = TypeVar("_View")

log = logging.getLogger(__name__)  # unlike structlog's, it writes to standard error if not set up


class Client:
    """Without arguments, it reads `VSN_URL`, `VSN_TOKEN` and `VSN_CA`."""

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

    def submit(self, request: Request, queue_s: float = 0) -> Outcome:
        """A rejection is an outcome, not an error."""
        return self._call(Outcome, "POST", "leases", _body(request), queue_s=queue_s or None)

    def plan(self, request: Request) -> Outcome:
        return self._call(Outcome, "POST", "plans", _body(request))

    def extend(self, name: str, extra_s: float) -> Outcome:
        return self._call(Outcome, "POST", f"leases/{_escaped(name)}/extend", {"extra_s": extra_s})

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
        return self._call(DataPage, "GET", f"leases/{_escaped(name)}/data", after=after)

    def samples(self, name: str, *, follow: bool = False) -> Iterator[SampleView]:
        """Every stored sample, and with `follow` those that come until the lease has ended."""
        cursor, quiet_polls = 0, 0
        while quiet_polls < _POLLS_AFTER_END:
            read = functools.partial(self.data, name, cursor)
            page = self.patiently(read) if follow else read()
            yield from page.samples
            cursor = page.cursor
            if page.samples:
                quiet_polls = 0
            elif follow:
                quiet_polls += page.state.is_final  # the last batch may trail the lease's end
                time.sleep(POLL_S)
            else:
                return

    def frame(self, name: str, *, follow: bool = False) -> "pandas.DataFrame":
        """The samples, with a column for each key of those that are JSON objects."""
        try:
            from controller.frames import to_frame
        except ImportError as error:
            advice = "pip install 'vsn-controller[pandas]'"
            raise VsnError(f"a frame needs pandas ({advice}): {error}") from None
        return to_frame(self.samples(name, follow=follow))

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

    def patiently(self, read: Callable[[], _View]) -> _View:
        """Repeats a call through an outage. If none was ever answered, the URL may be wrong."""
        since, pause_s = None, POLL_S
        while True:
            try:
                view = read()
            except (UnavailableError, BusyError) as error:
                if not self._was_answered:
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
                answer = TypeAdapter(view).validate_json(response.content)
                self._was_answered = True
                return answer
            if (detail := response.json()["detail"]) == "Not Found":  # the route, not a lease
                raise KeyError(path)
        except (ValidationError, ValueError, KeyError, TypeError):
            if (code := response.status_code) in _PROXY_FAULTS:
                raise UnavailableError(f"a proxy at {self.url} answers {code}") from None
            raise VsnError(f"{self.url} does not answer like a vsn controller") from None
        raise _ERRORS.get(response.status_code, VsnError)(detail)


def _trust(url: str, ca_file: Path | str | None) -> ssl.SSLContext:
    if not url.startswith("https"):
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # spares loading the system's certificates
    try:
        return ssl.create_default_context(cafile=ca_file or None)
    except OSError as error:
        raise InputError(f"{ca_file}: not a usable CA file: {error.strerror}") from None


def _body(request: Request) -> dict[str, Any]:
    body = request.model_dump(mode="json")
    if request.code is not None:
        body |= {"program": None, "program_base64": base64.b64encode(request.code).decode()}
    return body


def _checked(name: str) -> str:
    try:
        return checked_name(name)
    except ValueError as error:
        raise InputError(f"the id {name!a} {error}") from None


def _escaped(name: str) -> str:
    return quote(_checked(name), safe="")
