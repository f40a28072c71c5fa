"""The service's events, kept so that clients can read them whatever the log's level or place."""

import json
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from datetime import UTC, datetime
from typing import NamedTuple

from controller import events
from controller.model.period import ALWAYS, Period
from controller.service.storage import by_time
from controller.service.storage.database import Database, Spool
from controller.service.storage.writer import execute_rows
from controller.views import PAGE_EVENTS, EventPage, EventView, Level

EVENTS_KEPT = 100_000
_UNSAVED_KEPT = 10_000
_DISK_BYTES_PER_EVENT = 3000  # so that events take about a tenth of a small disk
_ROUTINE = "event IN ('command.sent', 'command.repeated', 'command.acked')"
_CONSEQUENCE = """(
    event GLOB 'route*' OR event GLOB 'point.*' OR event GLOB 'command.*' OR event IN
    ('lease.degraded', 'lease.running', 'lease.at_risk', 'lease.secured', 'reservation.moved')
)"""
_ROUTINE_SHARE = 10  # such an event is kept only among the latest tenth
# The fields that name a node, or a list of them.
_NAMING = {"node", "source", "target", "parent", "was"}
_NAMING |= {"nodes", "hosts", "waits_for", "added", "removed", "left"}
_MATCHING = f"""
AND cursor > :after AND cursor <= :newest AND level >= :rank AND (:commands OR NOT {_ROUTINE})
AND (:request IS NULL OR request = :request) AND (:tenant IS NULL OR tenant = :tenant)
AND (:node IS NULL OR instr(nodes, '/' || :node || '/'))
AND (NOT :actions OR instr(fields, '"by": ') AND NOT {_CONSEQUENCE})
"""

log = events.EventLog(__name__)


class EventFilter(NamedTuple):
    request: str | None = None
    node: str | None = None
    level: Level = Level.INFO  # the lowest
    tenant: str | None = None
    period: Period = ALWAYS
    commands: bool = True  # whether the routine events of commands are wanted
    actions: bool = False  # only what tokens' holders did, without what followed from it


class Journal:
    def __init__(self, database: Database, wall_s: Callable[[], float]) -> None:
        self._database = database
        self._wall_s = wall_s
        self._unsaved = Spool(database, self._store, _UNSAVED_KEPT)
        disk_bytes = database.disk.space(database.path.parent).total
        self._kept = min(EVENTS_KEPT, disk_bytes // _DISK_BYTES_PER_EVENT)

    def recording(self) -> AbstractContextManager[None]:
        return events.recording(self.add)

    def add(self, level: Level, event: str, fields: dict[str, object]) -> None:
        request = fields.get("request")
        tenant = fields.get("tenant") or (self._tenant_of(str(request)) if request else None)
        # No id has a slash, so one `instr` finds any of them.
        named = "/".join(["", *filter(None, _named_nodes(fields)), ""])
        details = json.dumps(fields, default=str)
        self._unsaved.add((self._wall_s(), level.rank, event, request, named, tenant, details))

    def save(self) -> None:
        if self._unsaved.has_new and self._has_space():
            self._unsaved.save()
        if (dropped := self._unsaved.dropped) and not self._unsaved.has_new:
            self._unsaved.dropped = 0
            log.warning("events.lost", count=dropped)

    def last_commit(self) -> int:
        """The commit that is to have the latest event, or 0 if that is on disk."""
        return self._unsaved.commit_of(lambda _: True)

    def page(self, wanted: EventFilter, after: int | None, limit: int = PAGE_EVENTS) -> EventPage:
        """The first events after a cursor or in a period; with neither, the latest ones."""
        if wanted.period.is_bounded:
            after = after or 0
        # Read first, since events that are stored meanwhile must come after the cursor.
        ((newest,),) = self._database.query("SELECT coalesce(max(cursor), 0) FROM events")
        source = by_time.rows_of("events", wanted.period)
        rows = self._database.query(
            f"SELECT cursor, at, level, event, fields FROM {source} {_MATCHING} "
            f"ORDER BY cursor {'DESC' if after is None else ''} LIMIT :most",
            wanted._asdict()
            | by_time.parameters(wanted.period)
            | {"rank": wanted.level.rank, "after": after or 0, "newest": newest, "most": limit},
        )
        found = [
            EventView(
                timestamp=datetime.fromtimestamp(at, UTC),
                level=list(Level)[rank],
                event=event,
                **json.loads(fields),
            )
            for _, at, rank, event, fields in sorted(rows)
        ]
        has_more = after is not None and len(rows) == limit
        return EventPage(
            events=found,
            cursor=rows[-1][0] if has_more else newest,
            known_since=self._known_since(),
            **wanted.period._asdict(),
        )

    def counts(self, event: str, period: Period) -> dict[str, int]:
        """How often an event was logged in a period, by request."""
        source = by_time.rows_of("events", period)
        query = f"SELECT request, count(*) FROM {source} AND event = :event GROUP BY request"
        return dict(self._database.query(query, by_time.parameters(period) | {"event": event}))

    def _known_since(self) -> datetime | None:
        oldest = self._database.query("SELECT cursor, at FROM events ORDER BY cursor LIMIT 1")
        return next((datetime.fromtimestamp(at, UTC) for cursor, at in oldest if cursor > 1), None)

    def _has_space(self) -> bool:
        """The last of a full disk is left to decisions."""
        if self._database.reserve.held_bytes:
            return True
        space = self._database.disk.space(self._database.path.parent)
        return space.free >= space.share

    def _store(self, connection: sqlite3.Connection, rows: list[tuple[object, ...]]) -> int:
        execute_rows(connection, "INSERT INTO events SELECT NULL, * FROM ({rows})", rows)
        (newest,) = connection.execute("SELECT max(cursor) FROM events").fetchone()
        aged = newest - self._kept // _ROUTINE_SHARE
        just_aged = f"DELETE FROM events WHERE cursor > ? AND cursor <= ? AND {_ROUTINE}"
        connection.execute(just_aged, [aged - len(rows), aged])
        connection.execute(
            "DELETE FROM events WHERE cursor IN (SELECT cursor FROM events ORDER BY cursor "
            "LIMIT max((SELECT count(*) FROM events) - ?, 0))",
            [self._kept],
        )
        return len(rows)

    def _tenant_of(self, request: str) -> str | None:
        if unwritten := self._database.unwritten("leases").get(request):
            return str(unwritten[1]["tenant"])
        rows = self._database.query("SELECT tenant FROM leases WHERE id = ?", [request])
        return rows[0][0] if rows else None


def _named_nodes(fields: dict[str, object]) -> Iterator[str | None]:
    for key in sorted(_NAMING & fields.keys()):
        if isinstance(value := fields[key], list):
            yield from value.whole if isinstance(value, events.SomeNodes) else value
        elif isinstance(value, str):
            yield value
