"""The agent's process. It runs one agent, or on a board that goes down, one after each sleep."""

import asyncio
import contextlib
import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import structlog

from node_agent import __version__, slots
from node_agent.agent import CHUNK_BYTES, Agent
from node_agent.broker_address import BrokerAddress
from node_agent.config import Config
from node_agent.console import AgentState, Call, Console
from node_agent.daemon import Systemd
from node_agent.link import Link, MqttLink
from node_agent.linux_board import LinuxBoard, read_serial
from node_agent.programs.runner import ProgramRunner
from node_agent.recent_errors import WarningTap
from node_agent.saving.storage import FileStorage
from node_agent.sleeper import forget_sleep

if TYPE_CHECKING:
    from node_agent.down.keeper import Keeper
    from node_agent.down.trips import Arrival
    from node_agent.upkeep.jobs import Jobs

_SHUTDOWN_WAIT_S, _RADIO_SHUTDOWN_WAIT_S = 0.1, 3.0  # to send the shutdown notice
_OVERSLEEP_S = 600  # that systemd's watchdog allows

log = structlog.get_logger(__name__)


async def serve(config: Config, root: Path = Path("/")) -> None:
    """Serves until it is cancelled."""
    loop, programs = asyncio.get_running_loop(), config.board.programs
    console = Console(config)  # first, so that a second agent touches nothing of the first one's
    # Before any hook: the runner claims the cgroup only if this process is alone in it.
    runner = ProgramRunner(
        loop,
        programs.cache_dir,
        programs.work_dir,
        python=programs.python,
        cache_bytes=programs.cache_bytes,
        allow_unconfined=programs.allow_unconfined,
    )
    with contextlib.closing(console), contextlib.closing(runner):
        await _Service(config, root, runner).run(console)


class _Service:
    _agent: Agent  # the latest
    _board: LinuxBoard
    _link_problem: Callable[[], str]

    def __init__(self, config: Config, root: Path, runner: ProgramRunner) -> None:
        self._config, self._root, self._runner = config, root, runner
        self._loop = asyncio.get_running_loop()
        self._storage = FileStorage(config.board.programs.cache_dir, config.site, config.node)
        self._systemd = Systemd()
        self._keeper: Keeper | None = None
        self._warnings: list[str] | None = []  # while there is no agent to take them

    async def run(self, console: Console) -> None:
        # Goes through the loop, since threads log too.
        tap = WarningTap(lambda text: self._loop.call_soon_threadsafe(self._take_warning, text))
        logging.getLogger().addHandler(tap)
        # Ready with or without a broker, so that a board's start never waits on the gateway.
        notifying = asyncio.create_task(self._systemd.keep_alive())
        try:
            self._report_start()
            with console.answering(self._state, self._release_power):
                arrival = self._prepare_for_sleep()
                while True:
                    arrival = await self._serve_until_back(arrival)
        finally:
            logging.getLogger().removeHandler(tap)
            notifying.cancel()
            self._storage.close()

    def _report_start(self) -> None:
        """Warn of what is amiss. An update that cannot run programs stops, and so is taken back."""
        if problem := self._runner.sandbox.problem:
            log.warning("programs.python_unusable", error=problem)
            if slots.is_on_trial():
                raise SystemExit(f"error: the update cannot run programs: {problem}")
        if self._systemd.is_present and (config := self._config.path):
            folder = self._config.board.programs.cache_dir / slots.FOLDER
            if reason := slots.why_unused(folder, Path(sys.argv[0]), config):
                log.warning("agent.update_unused", reason=reason)

    def _prepare_for_sleep(self) -> "Arrival | None":
        arrival = None
        if sleep := self._config.board.sleep:
            from node_agent.down.keeper import Keeper
            from node_agent.down.trips import Trips

            serial = read_serial(self._root)
            trips = Trips(self._config.node, sleep, serial, self._storage, self._root)
            self._keeper, arrival = Keeper(self._loop, trips, sleep.hold_s), trips.after_start()
        if not (arrival and arrival.has_slept):
            forget_sleep(self._storage)
            self._storage.close()
        return arrival

    async def _serve_until_back(self, arrival: "Arrival | None") -> "Arrival":
        """Runs an agent until it takes the board down, and returns when the board is back."""
        config, keeper = self._config, self._keeper
        way_down, rest = keeper.trips if keeper else None, arrival.rest if arrival else None
        board = LinuxBoard(config.node, config.board, self._root, way_down=way_down, rest=rest)
        self._board = board
        board.set_awake(False)  # an agent starts asleep, whatever the last one left switched on
        try:
            alarm_at = await self._run_agent(board, arrival)
        finally:
            self._storage.close()
            board.set_awake(False)
            board.hold_power(False)
        assert keeper is not None  # no other board is ever ready to go down
        # Under `freeze`, the watchdog's clock may run on.
        with self._systemd.silent_for(max(alarm_at - self._loop.time(), 0) + _OVERSLEEP_S):
            return await keeper.go_down(board, alarm_at)

    def _release_power(self) -> None:
        self._board.hold_power(False)

    async def _run_agent(self, board: LinuxBoard, arrival: "Arrival | None") -> float:
        """Returns the time for the alarm, once the agent has been closed to go down."""
        config, is_quiet = self._config, bool(arrival and arrival.has_slept)
        link, self._link_problem, chunk_bytes = _link(config, is_quiet)
        parts = None, None, self._runner, chunk_bytes, self._storage
        with self._storage.no_earlier_than(arrival.least_wall_s if arrival else 0):
            period_s, jobs = config.board.heartbeat_s, self._make_jobs
            agent = Agent(
                config.node, self._loop, board, link.send, period_s, *parts, make_jobs=jobs
            )
        self._agent, waiting, self._warnings = agent, self._warnings or [], None
        for text in waiting:
            agent.errors.add(text)
        alarm: asyncio.Queue[float] = asyncio.Queue()
        with contextlib.ExitStack() as stack:
            stack.callback(link.close)
            if self._keeper and arrival:
                stack.enter_context(self._keeper.attending(agent, arrival, alarm.put_nowait))
            link.open(agent)
            (log.debug if is_quiet else log.info)(
                "agent.started",
                node=config.node,
                site=config.site,
                broker=str(config.uplink) if isinstance(link, MqttLink) else None,
                guards=[feature.name for feature in self._runner.sandbox_features],
            )
            if isinstance(link, MqttLink):
                stack.callback(asyncio.create_task(link.log_outages()).cancel)
            try:
                return await alarm.get()
            finally:
                self._warnings = []
                agent.close()
                if agent.tasks and not agent.sleeper.is_leaving:
                    is_fast = isinstance(config.uplink, BrokerAddress)
                    await asyncio.sleep(_SHUTDOWN_WAIT_S if is_fast else _RADIO_SHUTDOWN_WAIT_S)

    def _make_jobs(self) -> "Jobs":
        from node_agent.upkeep.jobs import Jobs
        from node_agent.upkeep.linux import LinuxSystem

        system = LinuxSystem(self._config, self._root, is_service=self._systemd.is_present)
        return Jobs(self._config.site, self._config.node, self._loop, system)

    def _take_warning(self, text: str) -> None:
        (self._agent.errors.add if self._warnings is None else self._warnings.append)(text)

    def _state(self, call: Call) -> AgentState:
        agent, sleep, hook_error = self._agent, None, ""
        if keeper := self._keeper:
            keeper.hold()
            sleep = keeper.state(keeper.start_trial() if call is Call.TRIAL else "")
        if not agent.sleeper.is_leaving:
            agent.ping()
            if call is Call.POWER:
                try:
                    self._board.hold_power(True)
                except OSError as error:
                    hook_error = str(error)
        at, status = agent.answer or (None, None)
        answered_s = None if at is None else self._loop.time() - at
        problem, errors = self._link_problem(), agent.errors.latest()
        return AgentState(
            __version__, os.getpid(), problem, answered_s, status, errors, sleep, hook_error
        )


def _link(config: Config, is_quiet: bool) -> tuple[Link, Callable[[], str], int]:
    """Returns the link, a function that says why it is down, and its chunk size in bytes."""
    if isinstance(config.uplink, BrokerAddress):
        link = MqttLink(config.uplink, config.site, config.node)
        return link, link.problem, CHUNK_BYTES
    from node_agent.radio import conversation
    from node_agent.radio.setup import radio_link

    return *radio_link(config, config.uplink, is_quiet=is_quiet), conversation.CHUNK_BYTES
