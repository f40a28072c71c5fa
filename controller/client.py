"""A client of the controller's HTTP API."""

import base64
import os
import time
from collections.abc import Iterator
from typing import Any, Self
from urllib.parse import quote

import httpx

from controller.errors import InputError, NotFoundError, VsnError
from controller.model.fields import checked_name
from controller.model.request import Request
from controller.views import DataPage, EventPage, LeaseView, Outcome, SampleView, Status

DEFAULT_PORT = 8642
_REJECTED = 409
_POLL_S, _POLLS_AFTER_END = 0.25, 4
_ERRORS = {404: NotFoundError, 413: InputError, 422: InputError}


class Client:
    """Without arguments, it reads `VSN_URL` and `VSN_TOKEN`."""

    def __init__(self, url: str | None = None, token: str | None = None) -> None:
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
                trust_env=False,  # a proxy from the environment would see the token
            )
        except httpx.InvalidURL as error:
            raise InputError(f"VSN_URL {self.url!r} is not a URL: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._http.close()

    def submit(self, request: Request) -> Outcome:
        """A rejection is an outcome, not an error."""
        body = request.model_dump(mode="json")
        if request.code is not None:
            body |= {"program": None, "program_base64": base64.b64encode(request.code).decode()}
        return Outcome.model_validate(self._call("POST", "/v1/leases", json=body))

    def status(self) -> Status:
        return Status.model_validate(self._call("GET", "/v1/status"))

    def lease(self, name: str) -> LeaseView:
        return LeaseView.model_validate(self._call("GET", _lease_path(name)))

    def cancel(self, name: str) -> LeaseView:
        return LeaseView.model_validate(self._call("DELETE", _lease_path(name)))

    def data(self, name: str, after: int = 0) -> DataPage:
        """One page of samples, from the cursor `after` on."""
        answer = self._call("GET", f"{_lease_path(name)}/data", params={"after": after})
        return DataPage.model_validate(answer)

    def samples(self, name: str, *, follow: bool = False) -> Iterator[SampleView]:
        """Every stored sample, and with `follow` those that come until the lease has ended."""
        cursor, quiet_polls = 0, 0
        while quiet_polls < _POLLS_AFTER_END:
            page = self.data(name, cursor)
            yield from page.samples
            cursor = page.cursor
            if not page.samples:
                if not follow:
                    return
                quiet_polls += page.state.is_final  # the last batch may trail the lease's end
                time.sleep(_POLL_S)

    def events(self, after: int | None = None, limit: int = 1000) -> EventPage:
        """The events after a cursor or, with none, the latest ones."""
        query = {"limit": limit} if after is None else {"limit": limit, "after": after}
        return EventPage.model_validate(self._call("GET", "/v1/events", params=query))

    def _call(self, method: str, path: str, **arguments: Any) -> Any:
        try:
            response = self._http.request(method, path, **arguments)
            body = response.json()
            if response.is_success or response.status_code == _REJECTED:
                return body
            detail = body["detail"]
            if detail == "Not Found":  # the route, not a lease
                raise KeyError(path)
        except httpx.HTTPError as error:
            raise VsnError(f"cannot reach the controller at {self.url}: {error}") from None
        except (ValueError, KeyError, TypeError):
            raise VsnError(f"{self.url} does not answer like a vsn controller") from None
        raise _ERRORS.get(response.status_code, VsnError)(detail)


def _lease_path(name: str) -> str:
    try:
        return f"/v1/leases/{quote(checked_name(name), safe='')}"
    except ValueError as error:
        raise InputError(f"the id {name!a} {error}") from None
