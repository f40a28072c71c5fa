"""The controller on an asyncio loop, joined to its broker, its disk and its solver."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from controller.admission.decide import propose
from controller.errors import VsnError
from controller.model.network import Network
from controller.model.request import Request
from controller.model.site import Site
from controller.service import announce
from controller.service.broker import embedded_broker, wait_for_broker
from controller.service.controller import Controller
from controller.service.data import RETENTION_MB
from controller.service.database import Database
from controller.service.fleet import ROLL_CALL_S
from controller.service.journal import EventLog, Journal
from controller.service.site_clock import SiteClock
from controller.service.solver_process import SolverProcess
from controller.service.store import Store
from controller.service.tokens import operator_token
from controller.strategies.base import Strategy
from controller.strategies.catalog import make_strategy
from controller.strategies.names import DEFAULT_STRATEGY, DEFAULT_TIME_LIMIT_S
from controller.strategies.online_milp import OnlineMilp
from controller.views import Outcome
from node_agent.broker_address import BrokerAddress
from node_agent.logs import Throttle
from node_agent.mqtt import MqttConnection
from node_agent.paced_clock import PacedClock
from node_agent.protocol import json_codec, topics
from node_agent.protocol.messages import Downward

_BROKER_PATIENCE_S = 3  # enough for a reconnection

log = EventLog(__name__)


@dataclass(frozen=True)
class Settings:
    site: Site
    state: Path
    broker: BrokerAddress | None = None  # None embeds one
    broker_port: int | None = None  # of the embedded one
    broker_wait_s: float = 15
    strategy: str = DEFAULT_STRATEGY
    time_limit_s: float = DEFAULT_TIME_LIMIT_S
    speed: float = 1
    retention_mb: float = RETENTION_MB


class Service:
    def __init__(
        self,
        settings: Settings,
        broker: BrokerAddress,
        store: Store,
        journal: Journal,
        strategy: Strategy,
    ) -> None:
        self.settings = settings
        self.broker = broker
        self.strategy = strategy
        self.ready = asyncio.Event()
        self.pace = PacedClock(asyncio.get_running_loop(), settings.speed)
        self.controller = Controller(
            settings.site, store, journal, SiteClock(self.pace), self._send
        )
        self.controller.retention_bytes = 1e6 * settings.retention_mb
        self.controller.on_ready = self.ready.set
        self.token = operator_token(settings.state)
        self._deciding = asyncio.Lock()
        self._warnings = Throttle(log)
        subscriptions = [topics.every_up(settings.site.name)]
        self._mqtt = MqttConnection(broker, subscriptions, self._receive, self._broker_changed)

    async def submit(self, request: Request) -> Outcome:
        """Requests take turns. A strategy works in a thread, so that heartbeats never wait."""
        try:
            await asyncio.wait_for(self._mqtt.connected.wait(), _BROKER_PATIENCE_S)
            await asyncio.wait_for(self.ready.wait(), 2 * ROLL_CALL_S)
        except TimeoutError:
            raise VsnError(f"the broker at {self.broker} is unavailable") from None
        async with self._deciding:
            ledger = self.controller.ledger_for(request.id)
            proposal = await asyncio.to_thread(propose, ledger, request, self.strategy)
            return self.controller.conclude(proposal)

    def close(self) -> None:
        self._mqtt.close()
        self.controller.close()

    def _send(self, node: str, message: Downward) -> None:
        self._mqtt.publish(topics.down(self.settings.site.name, node), json_codec.encode(message))

    def _receive(self, topic: str, payload: bytes) -> None:
        node = topics.node_of(topic)
        try:
            message = json_codec.decode(payload)
        except json_codec.ProtocolError as error:
            self._warnings.warning("message.malformed", node=node[:80], reason=str(error))
        else:
            self.controller.receive(node, message)

    def _broker_changed(self, connected: bool) -> None:
        if connected:
            log.info("broker.connected", broker=str(self.broker))
        else:
            log.warning("broker.lost", broker=str(self.broker))
        self.controller.set_connected(connected)


@contextlib.asynccontextmanager
async def running_service(settings: Settings) -> AsyncIterator[Service]:
    async with contextlib.AsyncExitStack() as stack:
        broker = settings.broker
        if broker is None:
            broker = await stack.enter_async_context(embedded_broker(settings.broker_port))
        else:
            await wait_for_broker(broker, settings.broker_wait_s)
        database = stack.enter_context(contextlib.closing(Database(settings.state)))
        solver = stack.enter_context(contextlib.closing(SolverProcess()))
        strategy = make_strategy(settings.strategy, settings.time_limit_s, solver.solve)
        if isinstance(strategy, OnlineMilp):
            solver.start()
        journal = Journal(database, time.time)
        stack.enter_context(journal.recording())
        service = Service(settings, broker, Store(database), journal, strategy)
        stack.callback(service.close)
        announce.unreachable(Network(settings.site))
        yield service
