"""The service with its API in front of it."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator

import structlog
import uvicorn

from controller.service.ports import LOOPBACK, listen
from controller.service.runtime import Service, Settings, running_service
from controller.service.tokens import FILE_NAME
from controller.web.api import create_app

log = structlog.get_logger(__name__)


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals belong to the program, which has more to stop than this server."""
        yield


@contextlib.asynccontextmanager
async def serving(settings: Settings, port: int) -> AsyncIterator[tuple[Service, str]]:
    """Yields the service and the URL of its API."""
    with listen(port, "the HTTP API") as listener:
        url = f"http://{LOOPBACK}:{listener.getsockname()[1]}"
        async with running_service(settings) as service:
            config = uvicorn.Config(
                create_app(service),
                log_config=None,
                access_log=False,
                lifespan="off",
                ws="none",
                timeout_graceful_shutdown=3,
            )
            server = _Server(config)
            task = asyncio.create_task(server.serve([listener]))
            log.info(
                "controller.started",
                site=settings.site.name,
                nodes=len(settings.site.nodes),
                strategy=service.strategy.name,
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
