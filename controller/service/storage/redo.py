"""The redo file: what has changed since the database's last commit, in checksummed records.

The file is written in full beforehand, so that a record needs no room and no change of metadata.
Each record starts a sector, so that a torn write harms none before it. Each names the generation
of the database that it follows, so that old records need no erasing.
"""

import contextlib
import json
import mmap
import os
import secrets
import sqlite3
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

from controller.service.storage.disk import Disk
from controller.service.storage.failures import StoreError
from controller.service.storage.script import Script

FILE_NAME = "state.redo"
_SECTOR, _PAGE = 512, 4096
_HEAD = struct.Struct("<8sII")  # the generation, where its text starts, and its packed length
_CHECK = struct.Struct("<I")
_WINDOW_BYTES = 8192  # of the text before a record, against which it is packed


class Stamp(NamedTuple):
    """Stored with each commit."""

    generation: bytes
    is_closed: bool  # no record follows


def read_stamp(connection: sqlite3.Connection) -> Stamp | None:
    row = connection.execute("SELECT value FROM facts WHERE key = 'redo'").fetchone()
    if row is None:
        return None
    generation, is_closed = json.loads(row[0])
    return Stamp(bytes.fromhex(generation), is_closed)


def new_stamp(connection: sqlite3.Connection, *, is_closed: bool) -> Stamp:
    stamp = Stamp(secrets.token_bytes(8), is_closed)
    value = json.dumps([stamp.generation.hex(), is_closed])
    connection.execute("REPLACE INTO facts VALUES ('redo', ?)", [value])
    return stamp


def read_file(path: Path) -> bytes:
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        if hasattr(os, "posix_fadvise"):  # records are written past the cache
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return file.read()
    return b""


def unpack(path: Path, content: bytes, generation: bytes) -> tuple[bytes, int]:
    """The text of the records, and where they end. Only the last one can be torn."""
    text, end = bytearray(), 0
    for offset in range(0, len(content) - _HEAD.size - _CHECK.size, _SECTOR):
        if offset < end or not content.startswith(generation, offset):
            continue
        _, start, length = _HEAD.unpack_from(content, offset)
        stop = offset + _HEAD.size + length
        if content[stop : stop + _CHECK.size] != _CHECK.pack(zlib.crc32(content[offset:stop])):
            continue
        if start != len(text):
            raise StoreError(
                f"{path}: it is damaged; restore a backup, or move this file away to go on "
                "without the changes of the last ten minutes"
            )
        unpacker = zlib.decompressobj(-zlib.MAX_WBITS, bytes(text[-_WINDOW_BYTES:]))
        text += unpacker.decompress(content[offset + _HEAD.size : stop])
        end = stop + _CHECK.size
    return bytes(text), end


def fold(connection: sqlite3.Connection, path: Path, content: bytes) -> None:
    """Commits the records to a database that is not in use. Release 0.1 has none."""
    if stamp := read_stamp(connection):
        text, _ = unpack(path, content, stamp.generation)
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            Script(text).play(connection)
            new_stamp(connection, is_closed=True)


class RedoFile:
    def __init__(self, path: Path, capacity: int, disk: Disk) -> None:
        self.path = path
        self.used = 0
        self._disk = disk
        self._generation = b""
        self._text_bytes, self._window = 0, b""
        if not path.exists():
            self._create(capacity)
        # It was made for the disk that it was first on.
        self.capacity = (
            min(capacity, path.stat().st_size or capacity) if disk.is_durable else capacity
        )
        self._descriptor, self._block = _open(path, is_direct=disk.is_durable)

    def close(self) -> None:
        os.close(self._descriptor)

    def resume(self, generation: bytes) -> bytes:
        text, end = unpack(self.path, read_file(self.path), generation)
        self._generation, self.used = generation, self._whole(end)
        self._text_bytes, self._window = len(text), text[-_WINDOW_BYTES:]
        return text

    def restart(self, generation: bytes) -> None:
        """Only once the commit that made this generation is on disk."""
        if self.used > self.capacity:
            os.ftruncate(self._descriptor, self.capacity)
        self._generation, self.used = generation, 0
        self._text_bytes, self._window = 0, b""

    def append(self, text: bytes) -> None:
        """It waits for the disk. After a failure, the next record takes this one's place."""
        packer = zlib.compressobj(1, wbits=-zlib.MAX_WBITS, zdict=self._window)
        packed = packer.compress(text) + packer.flush()
        record = _HEAD.pack(self._generation, self._text_bytes, len(packed)) + packed
        record += _CHECK.pack(zlib.crc32(record))
        size = self._whole(len(record))
        with mmap.mmap(-1, size) as aligned:
            aligned.write(record)
            if os.pwrite(self._descriptor, aligned, self.used) < size:
                raise OSError("the disk took only a part of a write")
        if self._disk.is_durable:
            getattr(os, "fdatasync", os.fsync)(self._descriptor)
        self.used += size
        self._text_bytes += len(text)
        self._window = (self._window + text)[-_WINDOW_BYTES:]

    def _whole(self, size: int) -> int:
        return -(-size // self._block) * self._block

    def _create(self, capacity: int) -> None:
        partial = self.path.with_suffix(".partial")
        try:
            partial.write_bytes(bytes(capacity if self._disk.is_durable else 0))
            self._disk.sync(partial)
            partial.rename(self.path)
        finally:
            partial.unlink(missing_ok=True)
        self._disk.sync(self.path.parent)


def _open(path: Path, *, is_direct: bool) -> tuple[int, int]:
    """With the least that can be written: through the cache, that is a page."""
    for block in (_SECTOR, _PAGE) if is_direct and hasattr(os, "O_DIRECT") else ():
        with contextlib.ExitStack() as stack, contextlib.suppress(OSError):
            descriptor = os.open(path, os.O_RDWR | os.O_DIRECT)
            stack.callback(os.close, descriptor)
            with mmap.mmap(-1, block) as aligned:
                os.preadv(descriptor, [aligned], block)
            stack.pop_all()
            return descriptor, block
    return os.open(path, os.O_RDWR), _PAGE if is_direct else _SECTOR
