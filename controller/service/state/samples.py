"""Batches from the nodes: stored in groups, and receipted only once they are on disk."""

from collections.abc import Callable

from controller.events import EventLog
from controller.service.state.batches import BatchWriter, Dated
from controller.service.state.database import StoreError
from controller.service.state.records import LeaseRecord
from controller.service.state.site_clock import SiteClock
from controller.service.state.store import Store
from node_agent.clock import Alarm
from node_agent.logs import Throttle
from node_agent.protocol.messages import Receipt

_GATHER_S = 0.1  # one commit serves all the batches that arrive within this time

log = EventLog(__name__)


class SampleIntake:
    def __init__(
        self,
        store: Store,
        clock: SiteClock,
        owner_of: Callable[[int], LeaseRecord | None],
        send: Callable[[str, Receipt], None],
    ) -> None:
        self.stored = self.commits = 0
        self._database = store.database
        self._clock = clock
        self._owner_of = owner_of
        self._send = send
        self._batches: dict[str, Dated] = {}  # a node has one batch open
        self._moving: dict[int, tuple[LeaseRecord, str, float]] = {}  # by task: whereto, since when
        self._commit = Alarm(clock.real, self._store)
        self._warnings = Throttle(log, clock.real.time)

    def take(self, dated: Dated) -> None:
        waiting, batch = self._batches.setdefault(dated.node, dated).batch, dated.batch
        if waiting.boot != batch.boot or waiting.batch < batch.batch:
            self._batches[dated.node] = dated
        if not self._commit.is_set:
            self._commit.set(_GATHER_S)

    def watch_move(self, record: LeaseRecord, point: int, target: str) -> None:
        """Log the gap in sensing once the point's new host has delivered."""
        self._moving = {t: move for t, move in self._moving.items() if not move[0].state.is_final}
        self._moving[record.tasks[point]] = (record, target, self._clock.wall_s())

    def close(self) -> None:
        self._commit.cancel()

    def _store(self) -> None:
        batches, self._batches = self._batches, {}
        try:
            with self._database.transaction() as connection:
                added = [
                    BatchWriter(connection, dated, self._owner_of, self._warnings).write()
                    for dated in batches.values()
                ]
            self.stored, self.commits = self.stored + sum(added), self.commits + 1
            for node, batch, _, _, zero_ms in batches.values():
                self._send(node, Receipt(batch.boot, batch.batch, zero_ms))
                for task in self._moving.keys() & {sample.task for sample in batch.samples}:
                    self._report_gap(task, node)
        except StoreError as error:
            self._warnings.warning("store.failed", reason=str(error))

    def _report_gap(self, task: int, node: str) -> None:
        record, target, since = self._moving[task]
        if node != target:
            return
        # Sample numbers carry on across hosts, so the last few hold both sides of the gap.
        latest = "SELECT at, node FROM samples WHERE task = ? ORDER BY number DESC LIMIT 1000"
        rows = self._database.query(latest, [task])
        first = min((at for at, host in rows if host == node and at >= since - 1), default=None)
        if first is not None:
            del self._moving[task]
            # The host before may be this one, if the point has been without any.
            last = max((at for at, host in rows if host != node or at < first), default=since)
            point, gap_s = task - record.first_task, round(max(first - last, 0), 3)
            log.info("point.resumed", request=record.id, point=point, node=node, gap_s=gap_s)
