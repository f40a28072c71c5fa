"""The two files on the card. Only add fields, with a default: an upgrade reads the old ones.

Each is a CRC-32 of the rest, the length of a record, that record as compressed JSON, and then
the bytes of any files that wait.
"""

import struct
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar

from node_agent.protocol import json_codec
from node_agent.protocol.messages import Deploy, Trouble

_WORD = struct.Struct(">I")
_Record = TypeVar("_Record")


@dataclass(frozen=True)
class SavedTasks:
    tasks: tuple[Deploy, ...]  # each with its latest handover
    origin: int  # as in a heartbeat
    busy: tuple[int, ...]  # tasks that ran or had output waiting
    # The rest only after an orderly stop. Troubles could otherwise be counted twice.
    output_wall_s: float | None = None  # of the other file, which then holds all that output
    troubles: tuple[Trouble, ...] = ()
    open_boot: int = 0  # the batch that was open, which the controller may have stored
    open_batch: int = 0
    open_troubles: tuple[Trouble, ...] = ()


@dataclass(frozen=True)
class SavedEntry:
    task: int
    kind: int
    series: int
    number: int
    text: str
    raw: bytes
    age_s: float
    unix_ms: int  # 0 if no controller has told this node the date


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
    wall_s: float  # by the board; ages count back from it
    entries: tuple[SavedEntry, ...]
    files: tuple[SavedFile, ...]


TASKS, OUTPUT = "tasks", "output"
FILES: dict[str, type] = {TASKS: SavedTasks, OUTPUT: SavedOutput}


def pack(record: object, attached: Iterable[bytes] = ()) -> bytes:
    head = zlib.compress(json_codec.dump(record), 1)
    body = b"".join([_WORD.pack(len(head)), head, *attached])
    return _WORD.pack(zlib.crc32(body)) + body


def unpack(kind: type[_Record], content: bytes) -> tuple[_Record, bytes]:
    """Raises ValueError."""
    if len(content) < 8 or _WORD.unpack_from(content) != (zlib.crc32(content[4:]),):
        raise ValueError("it is damaged")
    end = 8 + _WORD.unpack_from(content, 4)[0]
    return json_codec.load(kind, zlib.decompress(content[8:end])), content[end:]
