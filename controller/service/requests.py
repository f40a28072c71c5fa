"""Where requests come in. Each waits its turn, and its slow part runs beside the loop."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import replace

from controller.admission.runs import undated
from controller.errors import BusyError, InputError, VsnError
from controller.events import EventLog
from controller.model.request import Request
from controller.model.site import Site
from controller.service.controller import TICK_S, Controller
from controller.service.decisions import Case
from controller.service.leases import dates
from controller.service.leases.arrivals import Arrivals
from controller.service.leases.records import OPERATOR, LeaseRecord
from controller.service.queue import propose_starts
from controller.service.storage.failures import StoreError
from controller.strategies.base import ARRIVALS_PER_NODE, Strategy
from controller.views import LeaseState, Outcome, Suggestions
from node_agent.logs import Throttle

MAX_WAITING = 200
_MOST_PASSES = 3  # over the queue, before a request gets its turn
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
        self._arrivals = Arrivals(controller.database)
        self._queue_tried = (-1, -1)  # the bookings' revision, and their nudges
        self._queue_tried_at = 0.0
        self._warnings = Throttle(log)

    def recall(self) -> None:
        """At the start, the strategy is told what it had learned from."""
        ledger = self._controller.bookings.ledger
        if past := self._arrivals.latest():
            booked = ledger.network.site.booked
            self.strategy.recall(ledger, [(at_s, booked(request)) for at_s, request in past])

    async def submit(
        self,
        request: Request,
        tenant: str = OPERATOR,
        queue_s: float = 0,
        *,
        keep_alive_s: float | None = None,
        advise: bool = True,
    ) -> Outcome:
        if queue_s and request.is_timed:
            raise InputError(f"{request.id}: a request with a start or repeats cannot be queued")
        async with self._turn():
            if outcome := self._decisions.repeated(request, tenant):
                return outcome
            self._controller.room.require()
            case = replace(self._decisions.open_case(request, tenant), keep_alive_s=keep_alive_s)
            proposal = await asyncio.to_thread(case.propose, self.strategy, learn=True)
            outcome = self._decisions.conclude(case, proposal, queue_s)
            with contextlib.suppress(StoreError):  # the decision stands
                most = ARRIVALS_PER_NODE * case.ledger.network.size
                now_s = case.ledger.now_s
                self._arrivals.add(now_s, undated(request, case.timing, now_s), most)
            if outcome.state is LeaseState.QUEUED and not outcome.admitted:
                await self._seat_at_once(outcome)
            if advise and not outcome.admitted:
                outcome.suggestions = await self._suggest(case)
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
                outcome.suggestions = await self._suggest(case)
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
            if case.is_requeued:
                await self._seat_at_once(case)
            return case

    def cancel(self, name: str, caller: str) -> LeaseRecord:
        """It needs no turn, since it only frees room."""
        return self._decisions.cancel(name, caller)

    async def change_site(self, site: Site) -> None:
        """Between decisions, since it renumbers the nodes."""
        async with self._lock:
            self._controller.mover.change_site(site)

    async def serve_queue(self) -> None:
        async with self._lock:
            await self._retry_queue()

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
                    if time.monotonic() - self._queue_tried_at > _QUEUE_RETRY_S:
                        self._queue_tried = (self._queue_tried[0], -1)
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

    async def _suggest(self, case: Case) -> Suggestions:
        date = self._controller.clock.dates_not_before()
        return await asyncio.to_thread(case.suggest, self.strategy, date)

    async def _retry_queue(self) -> None:
        """Ends that were booked are known to each search for a place, so they start no new one."""
        bookings, queue = self._controller.bookings, self._controller.queue
        bookings.advance()
        for _ in range(_MOST_PASSES):
            tried = self._queue_tried
            if (
                tried == (bookings.revision, bookings.nudges)
                or not self._controller.room.takes_more
            ):
                return
            queue.vacate_shaky()
            only_now, nudges = tried[0] == bookings.revision, bookings.nudges
            for record in queue.waiting():
                if not await self._seat(record, only_now=only_now):
                    self._queue_tried = (-1, -1)
                    break
            else:
                self._queue_tried = bookings.revision, nudges
                self._queue_tried_at = time.monotonic()
                return

    async def _seat_at_once(self, outcome: Outcome) -> None:
        bookings = self._controller.bookings
        record = bookings.leases.by_id[outcome.id]
        try:
            await self._retry_queue()
            if record.id not in bookings.ledger.leases:
                await self._seat(record, only_now=False)
        except StoreError:  # it is in the queue all the same
            bookings.revision += 1
        dates.dated(outcome, bookings.ledger, self._controller.clock)

    async def _seat(self, record: LeaseRecord, *, only_now: bool) -> bool:
        """Returns False if room has come free meanwhile, which older ones must get at first."""
        bookings, queue = self._controller.bookings, self._controller.queue
        if (case := queue.open_case(record)) is None:
            return True
        revision = bookings.revision
        starts = await asyncio.to_thread(propose_starts, case, self.strategy, only_now=only_now)
        is_quiet = bookings.revision == revision
        for proposal in starts:
            queue.conclude(case, proposal)
        return is_quiet
