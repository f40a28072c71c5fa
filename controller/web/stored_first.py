"""Holds each answer back until what it tells of is on disk."""

import asyncio
import contextlib
import math
import re
import time

from fastapi.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from controller.service.storage.database import Database
from controller.service.storage.writeback import WATCHED_GAP_S

_STATUS_PATIENCE_S = 1  # after which the status says that the disk is behind
_LOOK_EVERY_S = 0.2  # for a fault of the disk
_WITH_CURSOR = re.compile(r"/v1/(events|leases/[^/]+/(data|logs|files))")


class StoredFirst:
    def __init__(self, app: ASGIApp, database: Database) -> None:
        self._app, self._path, self._writeback = app, database.path, database.writeback

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"] == "/v1/status":  # it must answer, whatever the disk does
            deadline = time.monotonic() + _STATUS_PATIENCE_S
            while self._writeback.stored < self._writeback.decided:
                if not await self._is_stored(self._writeback.decided, deadline):
                    break
        if scope["path"] == "/v1/status" or not scope["path"].startswith("/v1/"):
            await self._app(scope, receive, send)
            return
        is_replaced = False

        async def send_when_stored(message: Message) -> None:
            nonlocal is_replaced
            is_start = message["type"] == "http.response.start"
            if is_start and not await self._may_answer(scope, message["status"]):
                is_replaced = True
                await self._failure(scope["method"])(scope, receive, send)
            if not is_replaced:
                await send(message)

        await self._app(scope, receive, send_when_stored)

    async def _may_answer(self, scope: Scope, code: int) -> bool:
        if code >= 400:
            return True
        if not _WITH_CURSOR.fullmatch(scope["path"]):
            return await self._is_stored(self._writeback.decided)
        # A cursor that a power cut took back would be given to another row.
        self._writeback.hasten(WATCHED_GAP_S)
        return await self._is_stored(self._writeback.made)

    async def _is_stored(self, count: int, deadline: float = math.inf) -> bool:
        if self._writeback.stored < count and not self._writeback.write_fault:
            stored = asyncio.Event()
            self._writeback.when_stored(count, stored.set)
            while not (stored.is_set() or self._writeback.write_fault):
                if (left_s := deadline - time.monotonic()) <= 0:
                    break
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stored.wait(), min(left_s, _LOOK_EVERY_S))
        return self._writeback.stored >= count

    def _failure(self, method: str) -> JSONResponse:
        detail = f"{self._path}: cannot write the database: {self._writeback.write_fault}"
        if method != "GET":
            detail += "; the change takes effect if the disk recovers before the controller stops"
        return JSONResponse({"detail": detail}, 503)
