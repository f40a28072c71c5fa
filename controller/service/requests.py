"""Tenants' calls that change leases. They are decided one at a time, with the queue first.

A decision takes two steps of the controller: one opens the case, and one concludes it. Between
them the strategy runs beside the loop, and anything may happen, so each step checks the caller.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Protocol, TypeVar

from controller.admission.runs import undated
from controller.errors import BusyError, InputError, VsnError
from controller.events import EventLog
from controller.model.network import Network
from controller.model.request import Request
from controller.model.site import Site
from controller.service.controller import Controller
from controller.service.decisions import Case
from controller.service.leases import dates
from controller.service.leases.lifecycle import Trigger
from controller.service.leases.records import LeaseRecord
from controller.service.leases.store import Arrivals
from controller.service.leases.tenants import THE_OPERATOR, Caller
from controller.service.storage.disk import StoreError
from controller.strategies.base import ARRIVALS_PER_NODE, Strategy
from controller.views import LeaseState, Outcome, Suggestions
from node_agent.logs import Throttle

MAX_WAITING = 200
QUEUE_FIRST_S = 0.3  # the longest that a call waits for the queue to move up

T = TypeVar("T")

log = EventLog(__name__)


class Executor(Protocol):
    """Where the work runs: on asyncio with threads, or at once on virtual time."""

    def spawn(self, work: Coroutine[None, None, None]) -> None: ...

    async def offload(self, function: Callable[[], T]) -> T:
        """Run it without holding up the loop."""

    async def until_ready(self) -> None:
        """Wait until the controller can command its nodes, or raise why it cannot."""


class Requests:
    def __init__(self, controller: Controller, strategy: Strategy, executor: Executor) -> None:
        self.strategy = strategy
        self._controller, self._executor = controller, executor
        self._decisions, self._queue = controller.decisions, controller.queue
        self._lock = asyncio.Lock()
        self._waiting = 0
        self._is_working = False  # in the background
        self._prepared: Network | None = None
        self._arrivals = Arrivals(controller.database)
        self._warnings = Throttle(log)
        if past := self._arrivals.latest():
            ledger = controller.bookings.ledger
            booked = ledger.network.site.booked
            strategy.recall(ledger, [(at_s, booked(request)) for at_s, request in past])
        controller.observers.of_ticks.append(self._start_background_work)

    async def submit(
        self,
        request: Request,
        caller: Caller = THE_OPERATOR,
        queue_s: float = 0,
        *,
        keep_alive_s: float | None = None,
        advise: bool = True,
    ) -> Outcome:
        if queue_s and request.is_timed:
            raise InputError(f"{request.id}: a request with a start or repeats cannot be queued")
        async with self._turn():
            if isinstance(case := self._open(request, caller), Outcome):
                return case
            proposal = await self._executor.offload(lambda: case.propose(self.strategy, learn=True))
            with self._controller.step(caller):
                outcome = self._decisions.conclude(case, proposal, queue_s, keep_alive_s)
            with contextlib.suppress(StoreError):  # the decision stands
                most, now_s = ARRIVALS_PER_NODE * case.ledger.network.size, case.ledger.now_s
                self._arrivals.add(now_s, undated(case.request, case.timing, now_s), most)
            if outcome.state is LeaseState.QUEUED and not outcome.admitted:
                await self._find_place(outcome)
        if advise and not outcome.admitted:
            outcome.suggestions = await self._suggest(case)
        return outcome

    async def plan(self, request: Request, caller: Caller) -> Outcome:
        async with self._turn():
            if isinstance(case := self._open(request, caller), Outcome):
                return case
            proposal = await self._executor.offload(lambda: case.propose(self.strategy))
            with self._controller.step(caller):
                outcome = self._decisions.outcome(
                    self._decisions.judge(case, proposal), case.skipped
                )
        if not outcome.admitted:
            outcome.suggestions = await self._suggest(case)
        return outcome

    async def extend(self, name: str, extra_s: float, caller: Caller) -> Outcome:
        async with self._turn():
            with self._controller.step(caller):
                record = self._controller.bookings.lease(name, caller.name)
                case = self._decisions.open_extension(record, extra_s)
            proposal = await self._executor.offload(lambda: case.propose(self.strategy))
            with self._controller.step(caller):
                outcome = self._decisions.conclude_extension(case, proposal)
                if outcome.admitted:
                    self._tell_tenant(name, "extended", caller)
        if not outcome.admitted:
            outcome.suggestions = await self._suggest(case)
        return outcome

    async def update(self, request: Request, caller: Caller) -> Outcome:
        async with self._turn():
            while (outcome := await self._try_update(request, caller)) is None:
                pass
            if outcome.is_requeued:
                await self._find_place(outcome)
            return outcome

    def cancel(self, name: str, caller: Caller) -> LeaseRecord:
        """Cancel a lease. That only frees resources, so it does not wait for its turn."""
        bookings = self._controller.bookings
        with self._controller.step(caller):
            record = bookings.lease(name, caller.name)
            if record.state.allows(Trigger.CANCEL):
                bookings.close(Trigger.CANCEL, {name: caller.credit(record, "cancelled")})
                self._tell_tenant(name, "cancelled", caller)
            return bookings.lease(name)

    def keep_alive(self, name: str, caller: Caller) -> LeaseRecord:
        with self._controller.step(caller):
            record = self._controller.bookings.lease(name, caller.name)
            self._controller.timetable.keep_alive(record)
            return record

    async def change_site(self, site: Site) -> None:
        """Put an edited site in force. It waits for its turn, since it renumbers the nodes."""
        async with self._lock:
            self._controller.change_site(site)

    async def serve_queue(self) -> None:
        """Search for all waiting requests that need it. Calls get their turn in between."""
        while self._due():
            async with self._lock:
                if name := self._due():
                    await self._search(name)

    @contextlib.asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        if self._waiting >= MAX_WAITING:
            raise BusyError(f"{MAX_WAITING} requests are waiting for a decision; try again")
        self._waiting += 1
        try:
            await self._executor.until_ready()
            async with self._lock:
                with self._controller.step():
                    self._controller.recover()
                await self._serve_queue_first()
                yield
        finally:
            self._waiting -= 1

    def _open(self, request: Request, caller: Caller) -> Case | Outcome:
        with self._controller.step(caller):
            if outcome := self._decisions.repeated(request, caller.name):
                return outcome
            self._controller.disk.require()
            return self._decisions.open_new(request, caller.name)

    async def _try_update(self, request: Request, caller: Caller) -> Outcome | None:
        """Decide an update. Returns None if the lease has begun or ended meanwhile."""
        controller = self._controller
        with controller.step(caller):
            record = controller.bookings.lease(request.id, caller.name)
            if isinstance(case := controller.updates.open(record, request), Outcome):
                if case.is_requeued:
                    self._tell_tenant(request.id, "updated", caller)
                return case
            controller.disk.require()
        proposal = await self._executor.offload(lambda: case.propose(self.strategy))
        with controller.step(caller):
            if (outcome := controller.updates.conclude(case, proposal)) and outcome.admitted:
                self._tell_tenant(request.id, "updated", caller)
            return outcome

    def _tell_tenant(self, name: str, change: str, caller: Caller) -> None:
        """Say in a lease's log that another token than its tenant's has changed it."""
        record = self._controller.bookings.lease(name)
        if text := caller.credit(record, change):
            self._controller.notes.add(record, 0, None, text)

    async def _suggest(self, case: Case) -> Suggestions:
        """Find changes that would get a request admitted, after the decisions that wait."""
        date = self._controller.clock.dates_not_before()
        async with self._lock:
            return await self._executor.offload(lambda: case.suggest(self.strategy, date))

    def _due(self) -> str | None:
        return self._queue.due() if self._controller.disk.takes_more else None

    async def _search(self, name: str) -> None:
        with self._controller.step():
            if not self._queue.is_due(name):  # its start has just come
                return
            search = self._queue.open(name)
        found = await self._executor.offload(lambda: search.run(self.strategy))
        with self._controller.step():
            self._queue.conclude(search, found)

    async def _serve_queue_first(self) -> None:
        """Freed room goes to the queue, oldest first. The background does what takes too long."""
        clock = self._controller.clock.real
        deadline = clock.time() + QUEUE_FIRST_S
        while clock.time() < deadline and (name := self._due()):
            await self._search(name)

    async def _find_place(self, outcome: Outcome) -> None:
        """Give a request that has just joined the queue its start, before any later call."""
        with contextlib.suppress(StoreError):  # it is in the queue all the same
            await self._serve_queue_first()
            await self._search(outcome.id)
        dates.dated(outcome, self._controller.bookings.ledger, self._controller.clock)

    def _start_background_work(self) -> None:
        controller = self._controller
        if self._is_working or self._lock.locked() or not controller.is_serving:
            return
        if self._prepared is not controller.bookings.ledger.network or self._due():
            self._is_working = True
            self._executor.spawn(self._work_in_background())

    async def _work_in_background(self) -> None:
        """Get the strategy ready for new routes, and serve the queue."""
        try:
            async with self._lock:
                if self._prepared is not (network := self._controller.bookings.ledger.network):
                    self._prepared = network
                    await self._executor.offload(lambda: self.strategy.prepare(network))
            await self.serve_queue()
        except StoreError as error:
            self._controller.disk.note(error)
        except VsnError as error:
            self._warnings.warning("store.failed", reason=str(error))
        finally:
            self._is_working = False
