"""The state files on the SD card. Only add fields, with a default: upgrades read old files.

Each is a CRC-32 of the rest, the length of a record, that record as compressed JSON, and then
the bytes of any files that wait. The node's clock restarts at each boot, so output is saved with
a timestamp by the controller's clock.
"""

import struct
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

import structlog

from node_agent.output.entries import NOTE, Entry, PendingFile
from node_agent.output.outbox import Outbox
from node_agent.protocol import json_codec
from node_agent.protocol.messages import Deploy, Trouble, Usage
from node_agent.saving.storage import Storage

_WORD = struct.Struct(">I")
_Record = TypeVar("_Record")

log = structlog.get_logger(__name__)


@dataclass(frozen=True)
class SavedTasks:
    tasks: tuple[Deploy, ...]  # each with its latest handover
    origin: int  # as in a heartbeat
    busy: tuple[int, ...]  # tasks that ran or had output waiting
    # The rest is set only at an orderly stop, or troubles could be counted twice.
    output_wall_s: float | None = None  # `wall_s` of the output file, if that is complete
    troubles: tuple[Trouble, ...] = ()
    open_boot: int = 0  # the batch that was open, which the controller may have stored
    open_batch: int = 0
    open_troubles: tuple[Trouble, ...] = ()
    open_usages: tuple[Usage, ...] = ()
    usages: tuple[Usage, ...] = ()


@dataclass(frozen=True)
class SavedEntry:
    task: int
    kind: int
    series: int
    number: int
    text: str
    raw: bytes
    age_s: float
    unix_ms: int  # 0 if no controller has sent this node the time


@dataclass(frozen=True)
class SavedFile:
    task: int
    id: int
    name: str
    digest: str
    size: int
    confirmed: int
    paid: int | None
    rate_bps: float
    age_s: float
    unix_ms: int


@dataclass(frozen=True)
class SavedOutput:
    wall_s: float  # the board's wall clock; ages count back from it
    entries: tuple[SavedEntry, ...]
    files: tuple[SavedFile, ...]


@dataclass(frozen=True)
class SavedSleep:
    check_in_s: float = 0.0  # the period; 0 on a node that stays up
    # The rest is set only while the board is down.
    next_check_in_s: float = 0.0  # from the wake to a check-in, which may lie before it
    listen_s: float = 0.0  # for a controller, after the wake; 0 for a whole period
    misses: int = 0  # times in a row that it has heard none
    slept_since: int = 0  # as in a heartbeat
    heartbeat_s: float = 0.0
    radio_parent: int = 0  # its address; 0 off the mesh


@dataclass(frozen=True)
class SavedSensors:
    unreadable: tuple[str, ...] = ()  # as in a heartbeat


TASKS, OUTPUT, SLEEP, SENSORS = "tasks", "output", "sleep", "sensors"
FILES: dict[str, type] = {
    TASKS: SavedTasks,
    OUTPUT: SavedOutput,
    SLEEP: SavedSleep,
    SENSORS: SavedSensors,
}


def pack(record: object, attached: Iterable[bytes] = ()) -> bytes:
    head = zlib.compress(json_codec.dump(record), 1)
    body = b"".join([_WORD.pack(len(head)), head, *attached])
    return _WORD.pack(zlib.crc32(body)) + body


def unpack(kind: type[_Record], content: bytes) -> tuple[_Record, bytes]:
    """Returns the record and the attached bytes. Raises ValueError if the file is damaged."""
    if len(content) < 8 or _WORD.unpack_from(content) != (zlib.crc32(content[4:]),):
        raise ValueError("it is damaged")
    end = 8 + _WORD.unpack_from(content, 4)[0]
    return json_codec.load(kind, zlib.decompress(content[8:end])), content[end:]


def read_saved(storage: Storage, name: str, kind: type[_Record]) -> tuple[_Record, bytes] | None:
    """Unpacks a file. Returns None if there is none, or, with a warning, if it is unreadable."""
    try:
        return unpack(kind, content) if (content := storage.read(name)) else None
    except (OSError, ValueError) as error:
        log.warning("state.unreadable", file=name, reason=str(error))
        return None


def snapshot_output(outbox: Outbox, now: float, wall_s: float) -> Callable[[], bytes]:
    """Takes a quick snapshot. The returned function packs it, and may run in another thread."""
    zero_ms, entries, files = outbox.zero_ms, list(outbox.entries()), list(outbox.files())

    def timestamps(each: Entry | PendingFile) -> tuple[float, int]:
        unix_ms = max(zero_ms + outbox.clock_ms(each.taken_at), 0) if zero_ms else 0
        return round(now - each.taken_at, 3), each.unix_ms or unix_ms

    def saved(entry: Entry) -> SavedEntry:
        text, raw = (entry.value, b"") if isinstance(entry.value, str) else ("", entry.value)
        return SavedEntry(*entry[:4], text, raw, *timestamps(entry))

    saved_files = tuple(
        SavedFile(
            *(each.task, each.id, each.name, each.digest, len(each.data), each.confirmed),
            each.paid if each.paid >= 0 else None,
            8 * outbox.lanes[each.task].bucket.bytes_per_s,
            *timestamps(each),
        )
        for each in files
    )
    return lambda: pack(
        SavedOutput(wall_s, tuple(map(saved, entries)), saved_files), (each.data for each in files)
    )


def restore_output(
    outbox: Outbox, saved: SavedOutput, attached: bytes, now: float, wall_s: float
) -> None:
    """Puts saved output back into the outbox."""
    saved_at = now - max(wall_s - saved.wall_s, 0)
    for entry in saved.entries:
        where = entry.task, entry.kind, entry.series, entry.number
        outbox.add(Entry(*where, entry.raw or entry.text, saved_at - entry.age_s, entry.unix_ms))
    start = 0
    for file in saved.files:
        data, start = attached[start : start + file.size], start + file.size
        paid = -1 if file.paid is None else file.paid
        timestamps = saved_at - file.age_s, file.unix_ms
        lane = outbox.lane(file.task)
        lane.files.append(
            PendingFile(
                file.task, file.id, file.name, file.digest, data, *timestamps, paid, file.confirmed
            )
        )
        lane.bucket.set_rate(file.rate_bps)
        lane.pace()
    unsynced = {each.task for each in saved.entries if not each.unix_ms and each.kind != NOTE}
    for task in sorted(unsynced | {each.task for each in saved.files if not each.unix_ms}):
        outbox.lane(task).note(
            "output from before the agent's restart is timestamped by the board's own clock, "
            "which is wrong after a reboot: the controller had not yet sent the time"
        )
