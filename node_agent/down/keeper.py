"""Stands by each agent of a board that can go down: it holds the board up, and runs trials."""

import asyncio
import contextlib
import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future

from node_agent.agent import Agent
from node_agent.board import Board
from node_agent.clock import Alarm, Clock
from node_agent.console import SleepState
from node_agent.down.trips import Arrival, Trips

_PING_EVERY_S = 20


class Keeper:
    def __init__(self, clock: Clock, trips: Trips, hold_s: float) -> None:
        self.trips = trips
        self._clock, self._hold_s = clock, hold_s
        self._held_until = -math.inf
        self._agent: Agent | None = None
        self._ping_timer = Alarm(clock, self._ask_for_verdict)

    @contextlib.contextmanager
    def attending(
        self, agent: Agent, arrival: Arrival, on_down: Callable[[float], None]
    ) -> Iterator[None]:
        self._agent, sleeper = agent, agent.sleeper
        sleeper.on_down, sleeper.on_schedule = on_down, self._take_schedule
        sleeper.came_back(arrival.late_s, is_routine=arrival.is_routine)
        sleeper.hold(self._held_until - self._clock.time())
        if not arrival.is_routine:
            self.hold()
        self._ping_timer.set(_PING_EVERY_S / 10)
        try:
            yield
        finally:
            self._ping_timer.cancel()
            self._agent = None

    def hold(self) -> None:
        """Keeps the board up for someone who works on it, even if it is about to go down."""
        self._held_until = self._clock.time() + self._hold_s
        if self._agent:
            self._agent.sleeper.hold(self._hold_s)
        if self._is_leaving and not self.trips.is_trial:
            self.trips.called_off.set()

    def start_trial(self) -> str:
        """Returns why it does not start, if so."""
        if self._agent is None or self._is_leaving:
            return "the board is going down already"
        if any(task.is_running for task in self._agent.tasks.values()):
            return "it runs a task; wait for the lease's end, or drain the node"
        try:
            self.trips.prepare_trial()
        except OSError as error:
            return str(error)
        self._agent.sleeper.leave(self.trips.way.trial_s)
        return ""

    def state(self, refusal: str = "") -> SleepState:
        saved = self.trips.proof.saved
        return SleepState(
            saved.readiness, saved.reason, saved.wake_s, self._hold_s, self._is_leaving, refusal
        )

    async def go_down(self, board: Board, alarm_at: float) -> Arrival:
        """Returns once the board is back, or has stayed up. Meanwhile the loop runs on."""
        outcome: Future[OSError | None] = Future()
        outcome.set_running_or_notify_cancel()

        def go() -> None:
            try:
                board.go_down(alarm_at - self._clock.time())
                outcome.set_result(None)
            except OSError as error:
                outcome.set_result(error)
            except Exception as error:
                outcome.set_exception(error)

        # Not the loop's executor, for which a stopping agent would have to wait.
        threading.Thread(target=go, name="vsn-down", daemon=True).start()
        try:
            return self.trips.after_go(await asyncio.wrap_future(outcome))
        except asyncio.CancelledError:
            self.trips.called_off.set()
            raise

    @property
    def _is_leaving(self) -> bool:
        return self._agent is None or self._agent.sleeper.is_leaving

    def _take_schedule(self, check_in_s: float, next_check_in_s: float) -> None:
        if not self.trips.take_schedule(check_in_s, next_check_in_s):
            self.hold()

    def _ask_for_verdict(self) -> None:
        if self._agent and (trip := self.trips.unjudged) and trip.is_trial:
            self._ping_timer.set(_PING_EVERY_S)
            self._agent.ping()
