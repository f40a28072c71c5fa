"""Where requests come in. Each waits its turn, and its slow part runs beside the loop."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable

from controller.errors import BusyError, VsnError
from controller.events import EventLog
from controller.model.request import Request
from controller.model.site import Site
from controller.service.controller import TICK_S, Controller
from controller.service.leases.records import OPERATOR, LeaseRecord
from controller.service.storage.failures import StoreError
from controller.strategies.base import Strategy
from controller.views import LeaseState, Outcome
from node_agent.logs import Throttle

MAX_WAITING = 200
_QUEUE_RETRY_S = 30  # prices and quotas change without any lease ending

log = EventLog(__name__)


class Requests:
    def __init__(
        self, controller: Controller, strategy: Strategy, until_ready: Callable[[], Awaitable[None]]
    ) -> None:
        self.strategy = strategy
        self._controller = controller
        self._decisions = controller.decisions
        self._until_ready = until_ready
        self._lock = asyncio.Lock()
        self._waiting = 0
        self._queue_tried = (-1, 0.0)  # the bookings' revision, and when
        self._warnings = Throttle(log)

    async def submit(
        self, request: Request, tenant: str = OPERATOR, queue_s: float = 0, *, advise: bool = True
    ) -> Outcome:
        async with self._turn():
            if outcome := self._decisions.repeated(request, tenant):
                return outcome
            self._controller.room.require()
            case = self._decisions.open_case(request, tenant)
            proposal = await asyncio.to_thread(case.propose, self.strategy, learn=True)
            outcome = self._decisions.conclude(case, proposal, queue_s)
            if advise and not outcome.admitted:
                outcome.suggestions = await asyncio.to_thread(case.suggest, self.strategy)
            return outcome

    async def plan(self, request: Request, tenant: str) -> Outcome:
        async with self._turn():
            if outcome := self._decisions.repeated(request, tenant):
                return outcome
            self._controller.room.require()
            case = self._decisions.open_case(request, tenant)
            outcome = self._decisions.preview(
                case, await asyncio.to_thread(case.propose, self.strategy)
            )
            if not outcome.admitted:
                outcome.suggestions = await asyncio.to_thread(case.suggest, self.strategy)
            return outcome

    async def extend(self, name: str, extra_s: float, caller: str) -> Outcome:
        async with self._turn():
            case = self._decisions.open_extension(name, extra_s, caller)
            return self._decisions.conclude(
                case, await asyncio.to_thread(case.propose, self.strategy)
            )

    async def update(self, request: Request, caller: str) -> Outcome:
        async with self._turn():
            updates = self._controller.updates
            while not isinstance(case := updates.open(request, caller), Outcome):
                self._controller.room.require()
                proposal = await asyncio.to_thread(case.propose, self.strategy)
                if outcome := updates.conclude(case, proposal):
                    return outcome
            return case

    def cancel(self, name: str, caller: str) -> LeaseRecord:
        """It needs no turn, since it only frees room."""
        return self._decisions.cancel(name, caller)

    async def change_site(self, site: Site) -> None:
        """Between decisions, since it renumbers the nodes."""
        async with self._lock:
            self._controller.mover.change_site(site)

    async def work_unasked(self) -> None:
        """Between requests: serve the queue, and get the strategy ready for new routes."""
        prepared = None
        while True:
            await asyncio.sleep(TICK_S)
            if not (self._controller.ready and self._controller.connected):
                continue
            try:
                async with self._lock:
                    if prepared is not (network := self._controller.bookings.ledger.network):
                        prepared = network
                        await asyncio.to_thread(self.strategy.prepare, network)
                    if time.monotonic() - self._queue_tried[1] > _QUEUE_RETRY_S:
                        self._controller.bookings.revision += 1
                    await self._retry_queue()
            except StoreError as error:
                self._controller.room.note(error)
            except VsnError as error:
                self._warnings.warning("store.failed", reason=str(error))

    @contextlib.asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        """Whoever is in the queue gets at freed room first."""
        if self._waiting >= MAX_WAITING:
            raise BusyError(f"{MAX_WAITING} requests are waiting for a decision; try again")
        self._waiting += 1
        try:
            await self._until_ready()
            async with self._lock:
                await self._retry_queue()
                yield
        finally:
            self._waiting -= 1

    async def _retry_queue(self) -> None:
        bookings = self._controller.bookings
        bookings.advance()
        if self._queue_tried[0] == bookings.revision or not self._controller.room.takes_more:
            return
        self._queue_tried = (bookings.revision, time.monotonic())
        for record in self._decisions.queued():
            case = self._decisions.open_case(record.request, record.tenant, record)
            proposal = await asyncio.to_thread(case.propose, self.strategy)
            if record.state is LeaseState.QUEUED:  # it may have been cancelled meanwhile
                self._decisions.conclude(case, proposal)
