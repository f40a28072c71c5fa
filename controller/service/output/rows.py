"""Batches from the nodes as rows of the database.

A commit writes whole pages, and a sample has a place in two indexes and three counters. To spare
the SD card, samples are therefore appended to `recent_samples`, and merged into the rest in bulk.
"""

import hashlib
import json
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple

from controller.service.output import lease_logs, totals, usage
from controller.service.output.lease_logs import LogRow
from controller.service.output.usage import Key, Used
from controller.service.storage.writer import execute_rows
from controller.views import LogSource
from node_agent.protocol import compat
from node_agent.protocol.capabilities import Capability
from node_agent.protocol.limits import (
    LABEL_OVERHEAD_BYTES,
    MAX_ERROR_BYTES,
    MAX_FILE_BYTES,
    MAX_SAMPLE_BYTES,
    PART_OVERHEAD_BYTES,
    SAMPLE_OVERHEAD_BYTES,
)
from node_agent.protocol.messages import Label, Line, Part, Sample, Samples, Trouble, Usage

_OF_FILE = "FROM file_parts WHERE lease = ? AND task = ? AND file = ?"
_LONGEST_NAME = 1020  # 255 bytes, each written as an escape
# Those of a JSON list of samples' keys that are stored already. The recent samples have no index,
# and the lowest number of the list, ?2, rules most of them out far sooner than the list does.
_REPEATED = """
WITH new AS (
    SELECT json_extract(value, '$[0]'), json_extract(value, '$[1]'), json_extract(value, '$[2]')
    FROM json_each(?1)
)
SELECT task, number, series FROM samples WHERE (task, number, series) IN (SELECT * FROM new)
UNION ALL
SELECT task, number, series FROM recent_samples
WHERE number >= ?2 AND (task, number, series) IN (SELECT * FROM new)
"""
_RECENT = f"""
SELECT coalesce(
    (SELECT max(cursor) FROM recent_samples),
    (SELECT seq FROM sqlite_sequence WHERE name = 'samples'),
    0
), total(coalesce(size, {totals.ROW_BYTES})), count(*) FILTER (WHERE at > ?)
FROM recent_samples
"""
_INTO_POINTS = """
INSERT INTO points (task, lease, last_at, done) {rows} ON CONFLICT DO UPDATE SET
    last_at = coalesce(max(last_at, excluded.last_at), last_at, excluded.last_at),
    done = max(done, excluded.done)
"""


class TimedBatch(NamedTuple):
    """A batch, with the way from its ages to Unix time."""

    node: str
    batch: Samples
    received_at: float
    at_age: Callable[[float], float]
    zero_ms: int = 0  # as in its acknowledgement

    def at(self, entry: Sample | Line | Label) -> float:
        return entry.unix_ms / 1000 or self.at_age(entry.age_s)


class Delivery(NamedTuple):
    timed: TimedBatch
    keys: Mapping[int, Key]  # by task; the output of any other task is dropped


def tasks_of(batch: Samples) -> set[int]:
    return {each.task for each in _contents(batch)}


def error_of(trouble: Trouble) -> str:
    return trouble.error[: 2 * MAX_ERROR_BYTES]


def store(merge_at_bytes: int, connection: sqlite3.Connection, deliveries: list[Delivery]) -> int:
    """Returns how many samples were new."""
    rows = _Rows(connection, [each.timed.batch for each in deliveries])
    for delivery in deliveries:
        rows.add(delivery)
    return rows.write(max(each.timed.received_at for each in deliveries), merge_at_bytes)


def merge(connection: sqlite3.Connection, _: object = None) -> int:
    """Moves the recent samples to their lasting place, and returns how many rows that were."""
    recent = "FROM recent_samples WHERE task NOT NULL"
    columns = "cursor, lease, task, number, series, node, at, value"
    connection.execute(f"INSERT INTO samples ({columns}) SELECT {columns} {recent}")
    counts = f"SELECT lease, count(*), sum(size) {recent} GROUP BY lease"
    totals.add_selected(connection, ["stored", "bytes"], counts)
    sent = connection.execute(usage.RECENT.format("")).fetchall()
    usage.add(connection, ((Key(*key), Used(sent_bytes=size)) for *key, size in sent))
    latest = f"SELECT task, lease, max(at), 0 {recent} GROUP BY task"
    connection.execute(_INTO_POINTS.format(rows=latest))
    connection.execute(
        "REPLACE INTO batches SELECT node, boot, batch, clock_ms, zero_ms FROM last_batches "
        "WHERE cursor"
    )
    return connection.execute("DELETE FROM recent_samples").rowcount


def _contents(batch: Samples) -> list[Sample | Line | Part | Trouble | Usage]:
    return [*batch.samples, *batch.lines, *batch.parts, *batch.troubles, *batch.usages]


def _is_text_only(batch: Samples) -> bool:
    """Whether the agent sends samples as text, and no log."""
    return Capability.FULL_OUTPUT not in compat.capabilities_of(batch)


class _Rows:
    """Gathers the rows of one commit, so that each table takes a few statements."""

    def __init__(self, connection: sqlite3.Connection, batches: list[Samples]) -> None:
        self._connection = connection
        keys = [
            (each.task, each.number, each.series) for batch in batches for each in batch.samples
        ]
        lowest = min((number for _, number, _ in keys), default=None)
        self._known = set(connection.execute(_REPEATED, [json.dumps(keys), lowest]))
        self._recent: list[list[object]] = []
        self._lines: list[LogRow] = []
        self._points: list[tuple[int, int, float | None, int]] = []
        self._errors: list[tuple[int, str, float | None]] = []
        self._counts: defaultdict[int, Counter[str]] = defaultdict(Counter)  # by lease
        self._keys: dict[tuple[int, str], Key] = {}  # by task and node
        self._used: list[tuple[Key, Used]] = []
        self._timed: set[int] = set()  # the tasks with a new sample or file
        self._added = self._added_bytes = 0

    def add(self, delivery: Delivery) -> None:
        timed, keys = delivery
        node, batch, before = timed.node, timed.batch, len(self._recent)
        self._keys.update(((task, node), key) for task, key in keys.items())
        for task, key in keys.items() if _is_text_only(batch) else ():
            self._lines.append(lease_logs.old_agent_row(key.lease, task, node, timed.received_at))
        for each in (each for each in _contents(batch) if each.task in keys):
            lease = keys[each.task].lease
            match each:
                case Sample():
                    self._add_sample(timed, lease, each)
                case Line():
                    origin = lease, each.task, each.series, each.number, node
                    source: LogSource = "agent" if each.is_note else "program"
                    self._lines.append(LogRow(*origin, timed.at(each), source, each.text))
                case Part():
                    self._add_part(timed, lease, each)
                case Trouble():
                    self._add_trouble(timed, lease, each)
                case Usage():
                    self._add_usage(timed, keys[each.task], each)
        if len(self._recent) == before:
            self._recent.append([None, None, None, None, node, *[None] * 9])
        self._recent[-1][7:11] = batch.boot, batch.batch, batch.clock_ms, timed.zero_ms

    def write(self, now: float, merge_at_bytes: int) -> int:
        connection = self._connection
        cursor, size, ahead = connection.execute(_RECENT, [now + 1]).fetchone()
        # A time that lies ahead is from before the wall clock was set back, and gives way.
        if ahead:
            merge(connection)
        connection.execute(
            "UPDATE points SET last_at = NULL "
            "WHERE last_at > ? AND task IN (SELECT value FROM json_each(?))",
            [now + 1, json.dumps(list(self._timed))],
        )
        numbered = ([number, *row] for number, row in enumerate(self._recent, cursor + 1))
        execute_rows(connection, "INSERT INTO recent_samples {rows}", numbered)
        for task, node, sent_bytes in lease_logs.store(connection, self._lines):
            self._count(task, node, Used(sent_bytes=sent_bytes))
        usage.add(connection, self._used)
        execute_rows(connection, _INTO_POINTS, self._points)
        totals.set_errors(connection, self._errors)
        totals.add(connection, self._counts)
        if size + self._added_bytes >= merge_at_bytes:
            merge(connection)
        return self._added

    def _add_sample(self, timed: TimedBatch, lease: int, sample: Sample) -> None:
        if (key := (sample.task, sample.number, sample.series)) in self._known:
            return
        self._known.add(key)
        value = (sample.raw or sample.value)[:MAX_SAMPLE_BYTES]
        length = len(value.encode() if isinstance(value, str) else value)
        size, sent_bytes = length + totals.ROW_BYTES, length + SAMPLE_OVERHEAD_BYTES
        row = [lease, *key, timed.node, timed.at(sample), size, *[None] * 4]
        self._recent.append([*row, self._keys[sample.task, timed.node].revision, sent_bytes, value])
        self._timed.add(sample.task)
        self._added, self._added_bytes = self._added + 1, self._added_bytes + size
        if "\ufffd" in sample.value and _is_text_only(timed.batch):
            self._counts[lease].update(altered=1)

    def _add_part(self, timed: TimedBatch, lease: int, part: Part) -> None:
        """A file is listed only once its last part has come, and its SHA-256 is right."""
        execute, key = self._connection.execute, [lease, part.task, part.file]
        if execute("SELECT 1 FROM files WHERE task = ? AND file = ?", key[1:]).fetchone():
            return
        last = f"SELECT start + length(data) {_OF_FILE} ORDER BY start DESC LIMIT 1"
        (size,) = execute(last, key).fetchone() or (0,)
        # After a crash, a node goes on from further back.
        if part.offset <= size < part.offset + len(part.data) <= MAX_FILE_BYTES:
            row = [*key, size, timed.node, new := part.data[size - part.offset :]]
            execute("INSERT INTO file_parts VALUES (?, ?, ?, ?, ?, ?)", row)
            self._count(part.task, timed.node, Used(sent_bytes=len(new) + PART_OVERHEAD_BYTES))
            size = part.offset + len(part.data)
        if (label := part.label) is None:
            return
        self._timed.add(part.task)
        self._points.append((part.task, lease, at := timed.at(label), 0))
        sent_bytes = LABEL_OVERHEAD_BYTES + len(label.name.encode())
        self._count(part.task, timed.node, Used(sent_bytes=sent_bytes))
        digest = hashlib.sha256()
        for (data,) in execute(f"SELECT data {_OF_FILE} ORDER BY start", key):
            digest.update(data)
        if digest.hexdigest() == label.digest:
            row = [*key, timed.node, at, label.name[:_LONGEST_NAME], size, label.digest]
            execute("INSERT INTO files VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", row)
            self._counts[lease].update(files=1, bytes=size + totals.ROW_BYTES)
        else:
            execute(f"DELETE {_OF_FILE}", key)
            self._counts[lease].update(lost_files=1)
            text = f"the file {label.name!r:.300} arrived damaged, and was dropped"
            self._note(timed, lease, part.task, "controller", text)

    def _add_trouble(self, timed: TimedBatch, lease: int, trouble: Trouble) -> None:
        columns = "dropped", "lost", "lost_files", "lost_lines", "cuts", "missed"
        self._counts[lease].update({column: getattr(trouble, column) for column in columns})
        if dropped := trouble.dropped + trouble.lost_files:
            self._count(trouble.task, timed.node, Used(dropped=dropped))
        if trouble.done:
            self._points.append((trouble.task, lease, None, trouble.done))
        if error := error_of(trouble):
            # The program from before an update may crash once more, and only its log tells of that.
            if not 0 < trouble.revision < self._keys[trouble.task, timed.node].revision:
                self._errors.append((lease, error, timed.received_at))
            for text in error.splitlines() if _is_text_only(timed.batch) else ():
                self._note(timed, lease, trouble.task, "agent", text)

    def _add_usage(self, timed: TimedBatch, key: Key, report: Usage) -> None:
        if report.revision < key.revision:  # of the program from before an update
            key = key._replace(revision=usage.WHOLE_LEASE)
        self._used.append((key, usage.of_report(report, timed.received_at)))

    def _count(self, task: int, node: str, used: Used) -> None:
        self._used.append((self._keys[task, node], used))

    def _note(self, timed: TimedBatch, lease: int, task: int, source: LogSource, text: str) -> None:
        self._lines.append(
            LogRow(lease, task, None, None, timed.node, timed.received_at, source, text)
        )
