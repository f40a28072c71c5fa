"""Samples from the nodes: stored in groups, and receipted only once they are on disk."""

import sqlite3
from collections.abc import Callable

from controller.events import EventLog
from controller.service.state.database import StoreError
from controller.service.state.records import LeaseRecord
from controller.service.state.site_clock import SiteClock
from controller.service.state.store import Store
from node_agent.clock import Alarm
from node_agent.logs import Throttle
from node_agent.protocol.limits import MAX_ERROR_BYTES, MAX_SAMPLE_BYTES
from node_agent.protocol.messages import Receipt, Samples, Trouble

ROW_BYTES = 100  # what a sample takes on disk beside its text, indexes included
_GATHER_S = 0.1  # one commit serves all the batches that arrive within this time

_ADD_TO_TOTALS = """
INSERT INTO data_totals (lease, stored, bytes, dropped, lost, last_error) VALUES (?, ?, ?, ?, ?, ?)
ON CONFLICT DO UPDATE SET
    stored = stored + excluded.stored, bytes = bytes + excluded.bytes,
    dropped = min(dropped + excluded.dropped, 1 << 53), lost = min(lost + excluded.lost, 1 << 53),
    last_error = iif(excluded.last_error = '', last_error, excluded.last_error)
"""

log = EventLog(__name__)


class SampleIntake:
    def __init__(
        self,
        store: Store,
        clock: SiteClock,
        owner_of: Callable[[int], LeaseRecord | None],
        send: Callable[[str, Receipt], None],
    ) -> None:
        self.stored = 0
        self._database = store.database
        self._clock = clock
        self._owner_of = owner_of
        self._send = send
        self._batches: dict[str, tuple[Samples, float]] = {}  # a node has one batch open
        self._moving: dict[int, tuple[LeaseRecord, str, float]] = {}  # by task: whereto, since when
        self._commit = Alarm(clock.real, self._store)
        self._warnings = Throttle(log, clock.real.time)

    def take(self, node: str, batch: Samples) -> None:
        waiting = self._batches.get(node)
        if waiting is None or waiting[0].boot != batch.boot or waiting[0].batch < batch.batch:
            self._batches[node] = (batch, self._clock.wall_s())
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
                added = [self._insert(connection, node, *batches[node]) for node in batches]
            self.stored += sum(added)
            for node, (batch, _) in batches.items():
                self._send(node, Receipt(batch.boot, batch.batch))
                for task in self._moving.keys() & {sample.task for sample in batch.samples}:
                    self._report_gap(task, node)
        except StoreError as error:
            self._warnings.warning("store.failed", reason=str(error))

    def _insert(self, connection: sqlite3.Connection, node: str, batch: Samples, at: float) -> int:
        """Returns how many samples were new."""
        last = connection.execute(
            "SELECT boot, batch FROM batches WHERE node = ?", [node]
        ).fetchone()
        if last and last[0] == batch.boot and last[1] >= batch.batch:
            return 0
        connection.execute("REPLACE INTO batches VALUES (?, ?, ?)", [node, batch.boot, batch.batch])
        tasks = {sample.task for sample in batch.samples} | {each.task for each in batch.troubles}
        owners = {task: record for task in tasks if (record := self._owner_of(task))}
        added = 0
        for sample in batch.samples:
            if (record := owners.get(sample.task)) is None:
                continue
            value = sample.value[:MAX_SAMPLE_BYTES]
            row = (
                record.first_task,
                sample.task,
                sample.number,
                sample.series,
                node,
                at - sample.age_s,
                value,
            )
            if connection.execute(
                "INSERT OR IGNORE INTO samples VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", row
            ).rowcount:
                size = len(value.encode()) + ROW_BYTES
                connection.execute(_ADD_TO_TOTALS, (record.first_task, 1, size, 0, 0, ""))
                added += 1
        for trouble in batch.troubles:
            if record := owners.get(trouble.task):
                self._note(connection, node, record, trouble)
        return added

    def _note(
        self, connection: sqlite3.Connection, node: str, record: LeaseRecord, trouble: Trouble
    ) -> None:
        error = trouble.error[: 2 * MAX_ERROR_BYTES]
        totals = (record.first_task, 0, 0, trouble.dropped, trouble.lost, error)
        connection.execute(_ADD_TO_TOTALS, totals)
        where = {"request": record.id, "point": trouble.task - record.first_task, "node": node}
        if error:
            lines = error.splitlines()
            log.warning(
                "program.crashed", **where, reason=": ".join(dict.fromkeys([lines[0], lines[-1]]))
            )
        if trouble.lost:
            self._warnings.warning("samples.lost", **where, count=trouble.lost)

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
