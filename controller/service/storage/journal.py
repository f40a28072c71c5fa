"""The service's events, kept so that clients can read them whatever the log's level or place."""

import json
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager
from datetime import UTC, datetime
from typing import NamedTuple

from controller import events
from controller.service.storage.database import Database
from controller.service.storage.writeback import UNWATCHED_GAP_S
from controller.views import EventPage, EventView, Level

EVENTS_KEPT = 100_000
PAGE_EVENTS = 1000
_UNSAVED_KEPT = 10_000
_DISK_BYTES_PER_EVENT = 3000  # so that events take about a tenth of a small disk

log = events.EventLog(__name__)


class EventFilter(NamedTuple):
    request: str | None = None
    node: str | None = None
    level: Level = Level.INFO  # the lowest
    tenant: str | None = None


class Journal:
    def __init__(self, database: Database, wall_s: Callable[[], float]) -> None:
        self._database = database
        self._wall_s = wall_s
        self._unsaved: deque[tuple[object, ...]] = deque(maxlen=_UNSAVED_KEPT)
        self._dropped = 0
        disk_bytes = database.disk.space(database.path.parent).total
        self._kept = min(EVENTS_KEPT, disk_bytes // _DISK_BYTES_PER_EVENT)

    def recording(self) -> AbstractContextManager[None]:
        return events.recording(self.add)

    def add(self, level: Level, event: str, fields: dict[str, object]) -> None:
        request = fields.get("request")
        tenant = fields.get("tenant") or (self._tenant_of(str(request)) if request else None)
        hosts = fields.get("hosts")
        nodes = [fields.get(key) for key in ("node", "source", "target")]
        nodes += hosts if isinstance(hosts, list) else []
        # No id has a slash, so one `instr` finds any of them.
        named = "/".join(["", *(str(node) for node in nodes if node), ""])
        details = json.dumps(fields, default=str)
        self._dropped += len(self._unsaved) == _UNSAVED_KEPT
        self._unsaved.append((self._wall_s(), level.rank, event, request, named, tenant, details))

    def save(self) -> None:
        if not (rows := list(self._unsaved)):
            return
        with self._database.transaction() as transaction:
            transaction.may_wait(UNWATCHED_GAP_S)
            transaction.executemany("INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", rows)
            transaction.execute(
                "DELETE FROM events WHERE cursor <= (SELECT max(cursor) FROM events) - ?",
                [self._kept],
            )
        for _ in rows:  # a strategy's thread may have added more
            self._unsaved.popleft()
        if dropped := self._dropped:
            self._dropped = 0
            log.warning("events.lost", count=dropped)

    def page(self, wanted: EventFilter, after: int | None, limit: int = PAGE_EVENTS) -> EventPage:
        """The first events after a cursor or, with none, the latest ones."""
        rows = self._database.query(
            "SELECT cursor, at, level, event, fields FROM events WHERE cursor > ?1 AND level >= ?2 "
            "AND (?3 IS NULL OR request = ?3) AND (?4 IS NULL OR instr(nodes, '/' || ?4 || '/')) "
            "AND (?5 IS NULL OR tenant = ?5) "
            f"ORDER BY cursor {'DESC' if after is None else ''} LIMIT ?6",
            [after or 0, wanted.level.rank, wanted.request, wanted.node, wanted.tenant, limit],
        )
        found = [
            EventView(
                timestamp=datetime.fromtimestamp(at, UTC),
                level=list(Level)[level],
                event=event,
                **json.loads(fields),
            )
            for _, at, level, event, fields in sorted(rows)
        ]
        if after is not None and len(rows) == limit:
            return EventPage(events=found, cursor=rows[-1][0])
        ((newest,),) = self._database.query("SELECT coalesce(max(cursor), 0) FROM events")
        return EventPage(events=found, cursor=newest)

    def _tenant_of(self, request: str) -> str | None:
        rows = self._database.query("SELECT tenant FROM leases WHERE id = ?", [request])
        return rows[0][0] if rows else None
