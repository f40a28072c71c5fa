"""A minimal client for the controller's API, with the operator's token on the gateway."""

import json
import ssl
import urllib.error
import urllib.request
from http.client import HTTPException
from typing import Any
from urllib.parse import quote

from .bundle import Job
from .machine import InstallError, Machine

_TOKEN = "/var/lib/vsn-controller/operator.token"


class NotFoundError(InstallError):
    """The controller has no such node, or is of a release without that route."""


class Api:
    def __init__(self, machine: Machine, job: Job) -> None:
        self._url, self._token = job.url, machine.path(_TOKEN)
        handlers: list[urllib.request.BaseHandler] = [urllib.request.ProxyHandler({})]
        if job.ca_file:
            trust = ssl.create_default_context(cafile=job.ca_file)
            handlers.append(urllib.request.HTTPSHandler(context=trust))
        self._opener = urllib.request.build_opener(*handlers)

    def call(self, *path: str, method: str = "GET", query: str = "", body: object = None) -> Any:
        url = "/".join([self._url, *(quote(part, safe="") for part in path)]) + query
        try:
            headers = {"Authorization": f"Bearer {self._token.read_text().strip()}"}
            data = None if body is None else json.dumps(body).encode()
            headers |= {"Content-Type": "application/json"} if data else {}
            request = urllib.request.Request(url, data, headers, method=method)
            with self._opener.open(request, timeout=120) as response:
                return json.load(response)
        except urllib.error.HTTPError as error:
            said = error.read(500).decode(errors="replace")
            kind = NotFoundError if error.code == 404 else InstallError
            raise kind(f"{url} answers {error.code}: {said}") from None
        except (OSError, ValueError, HTTPException) as error:
            raise InstallError(f"cannot ask the controller at {url}: {error}") from None

    def node(self, name: str) -> Any:
        return self.call("v1", "nodes", name)

    def nodes(self) -> dict[str, Any]:
        return {node["id"]: node for node in self.call("v1", "status")["nodes"]}
