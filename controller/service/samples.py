"""Samples from the nodes: stored in groups, and receipted only once they are on disk."""

from collections.abc import Callable

import structlog

from controller.service.database import Database, StoreError
from controller.service.site_clock import SiteClock
from node_agent.clock import Alarm
from node_agent.logs import Throttle
from node_agent.protocol.messages import Receipt, Samples

_GATHER_S = 0.1  # one commit serves all the batches that arrive within this time

log = structlog.get_logger(__name__)


class SampleLog:
    def __init__(
        self, database: Database, clock: SiteClock, send: Callable[[str, Receipt], None]
    ) -> None:
        self.stored = 0
        self._database = database
        self._clock = clock
        self._send = send
        self._batches: dict[str, tuple[Samples, float]] = {}  # a node has one batch open
        self._commit = Alarm(clock.real, self._store)
        self._warnings = Throttle(log, clock.real.time)

    def take(self, node: str, batch: Samples) -> None:
        self._batches[node] = (batch, self._clock.moment().wall_s)
        if not self._commit.is_set:
            self._commit.set(_GATHER_S)

    def next_number(self, task: int) -> int:
        ((highest,),) = self._database.query(
            "SELECT max(number) FROM samples WHERE task = ?", [task]
        )
        return 0 if highest is None else int(highest) + 1

    def close(self) -> None:
        self._commit.cancel()

    def _store(self) -> None:
        batches, self._batches = self._batches, {}
        rows = [
            (sample.task, sample.number, sample.series, node, at - sample.age_s, sample.value)
            for node, (batch, at) in batches.items()
            for sample in batch.samples
        ]
        try:
            with self._database.transaction() as connection:
                added = connection.executemany(
                    "INSERT OR IGNORE INTO samples VALUES (NULL, ?, ?, ?, ?, ?, ?)", rows
                ).rowcount
        except StoreError as error:
            self._warnings.warning("store.failed", reason=str(error))
            return
        self.stored += max(added, 0)
        for node, (batch, _) in batches.items():
            self._send(node, Receipt(batch.boot, batch.batch))
