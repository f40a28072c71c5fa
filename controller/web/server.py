"""The service with its API in front of it."""

import asyncio
import contextlib
import ipaddress
import ssl
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from pathlib import Path

import uvicorn

from controller.errors import InputError
from controller.events import EventLog
from controller.service.ports import LOOPBACK, listen
from controller.service.runtime import Service, Settings, running_service
from controller.service.storage.operator_token import FILE_NAME
from controller.web.api import create_app

log = EventLog(__name__)


@dataclass(frozen=True)
class Listening:
    port: int
    host: str = LOOPBACK
    tls: tuple[Path, Path] | None = None  # certificate and key

    def check(self) -> None:
        if self.tls:
            try:
                ssl.create_default_context(ssl.Purpose.CLIENT_AUTH).load_cert_chain(*self.tls, "")
            except OSError as error:
                files = " and ".join(map(str, self.tls))
                raise InputError(
                    f"{files}: not a certificate and its key: {error.strerror}"
                ) from None


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals belong to the program, which has more to stop than this server."""
        yield


@contextlib.asynccontextmanager
async def serving(settings: Settings, listening: Listening) -> AsyncIterator[tuple[Service, str]]:
    """Yields the service and the URL of its API."""
    listening.check()
    certificate, key = listening.tls or (None, None)
    with listen(listening.port, "the HTTP API", listening.host) as listener:
        address, port = listener.getsockname()[:2]
        host = f"[{listening.host}]" if ":" in listening.host else listening.host
        url = f"{'https' if listening.tls else 'http'}://{host}:{port}"
        if not (listening.tls or ipaddress.ip_address(address).is_loopback):
            log.warning("api.unencrypted", url=url)
        async with running_service(settings) as service:
            config = uvicorn.Config(
                create_app(service),
                log_config=None,
                access_log=False,
                lifespan="off",
                ws="none",
                ssl_certfile=certificate,
                ssl_keyfile=key,
                server_header=False,
                proxy_headers=False,
                timeout_graceful_shutdown=3,
            )
            server = _Server(config)
            task = asyncio.create_task(server.serve([listener]))
            log.info(
                "controller.started",
                site=settings.site.name,
                nodes=len(settings.site.nodes),
                strategy=service.requests.strategy.name,
                url=url,
                broker=str(service.broker),
                token_file=str(settings.state / FILE_NAME),
            )
            try:
                yield service, url
            finally:
                server.should_exit = True
                await task
                log.info("controller.stopped")
