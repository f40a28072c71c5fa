"""The dashboard as one page that holds no data.

Every route needs a token and a browser sends none for a script or a style sheet, so the sources
in `dashboard/` travel inside the page. It is the body of the 401 too, where it asks for a token.
"""

import base64
import functools
import hashlib
from importlib import resources
from string import Template
from typing import Annotated

from fastapi import APIRouter, Depends
from fastapi.responses import HTMLResponse

from controller.service.leases.tenants import Caller
from controller.web.access import identify

_STYLES = ("theme", "layout", "panels", "output", "calendar")
# They share one scope, and `main` starts them.
_SCRIPTS = (
    *("dom", "format", "dates", "api", "state", "actions"),
    *("viewport", "symbols", "occupancy", "labels", "scene", "map"),
    *("summary", "leases", "past", "record", "chart", "nodes", "service", "events"),
    *("outcome", "draft", "request"),
    *("timetable", "calendar-rows", "calendar-grid", "calendar"),
    *("tail", "readings", "axes", "plot", "overview", "samples", "album", "picture", "log"),
    *("download", "output", "main"),
)
_SIGN_IN = {"description": "The same page, which asks for a token", "content": {"text/html": {}}}

routes = APIRouter()


@routes.get("/", response_class=HTMLResponse, responses={401: _SIGN_IN})
async def read_dashboard(caller: Annotated[Caller | None, Depends(identify)]) -> HTMLResponse:
    """Serve the dashboard: the same page with or without a token."""
    page, policy = _assembled()
    headers = {
        "Content-Security-Policy": policy,
        "Cache-Control": "no-store",
        "Referrer-Policy": "no-referrer",
        "X-Content-Type-Options": "nosniff",
    }
    if caller is None:
        return HTMLResponse(page, 401, headers | {"WWW-Authenticate": "Bearer"})
    return HTMLResponse(page, 200, headers)


@functools.cache
def _assembled() -> tuple[str, str]:
    """Return the page, and a content security policy that lets nothing else run in it."""
    style = "\n".join(_source(f"{name}.css") for name in _STYLES)
    script = "\n".join(['"use strict";', *(_source(f"{name}.js") for name in _SCRIPTS)])
    policy = (
        "default-src 'none'",
        f"script-src {_hash(script)}",
        f"style-src {_hash(style)}",
        "connect-src 'self'",
        "img-src data:",
        "base-uri 'none'",
        "form-action 'none'",
        "frame-ancestors 'none'",
        "require-trusted-types-for 'script'",
    )
    return Template(_source("page.html")).substitute(style=style, script=script), "; ".join(policy)


def _source(name: str) -> str:
    return (resources.files("controller.web") / "dashboard" / name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
