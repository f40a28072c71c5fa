"""A lease's whole output as one download. It is sent a page at a time, as it is read."""

import asyncio
import time
import zipfile
from collections.abc import AsyncIterator, Callable, Iterator
from typing import TypeVar

from controller.errors import NotFoundError
from controller.escaping import printable_json
from controller.feeds import formats
from controller.record_views import RecordView
from controller.service.leases.records import LeaseRecord
from controller.service.output import pages
from controller.service.storage.database import Database
from controller.views import Page

_Page = TypeVar("_Page", bound=Page)
_Read = Callable[[Database, LeaseRecord, pages.Paging], _Page]

_ROWS_AT_ONCE = 250  # between two turns of the event loop
_ZIP_YEARS = 1980, 2107


class _Pipe:
    """Collects what `zipfile` writes, until it is taken."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []

    def write(self, data: bytes) -> int:
        self._parts.append(data)
        return len(data)

    def take(self) -> bytes:
        parts, self._parts = self._parts, []
        return b"".join(parts)

    def flush(self) -> None:
        pass

    def close(self) -> None:
        pass


class Export:
    def __init__(self, database: Database, record: LeaseRecord, paging: pages.Paging) -> None:
        self._database, self._record, self._paging = database, record, paging
        self._notes: list[str] = []

    def csv(self) -> Iterator[bytes]:
        changes = formats.Changes(lambda _: None, at_once=False)
        return self._samples(formats.csv_rows(changes, raw=False))

    def zip(self, about: RecordView, caveats: list[str]) -> Iterator[bytes]:
        pipe = _Pipe()
        with zipfile.ZipFile(pipe, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("record.json", about.model_dump_json(indent=2))
            for _ in self._fill(archive):
                yield pipe.take()
            if notes := [*caveats, *self._doubts(), *self._notes]:
                archive.writestr("notes.txt", "\n".join(notes) + "\n")
        yield pipe.take()

    def _fill(self, archive: zipfile.ZipFile) -> Iterator[None]:
        """Yields whenever it has written a little."""

        def add(name: str, chunks: Iterator[bytes]) -> Iterator[None]:
            entry = zipfile.ZipInfo(name, time.localtime()[:6])
            entry.compress_type = archive.compression
            with archive.open(entry, "w", force_zip64=True) as member:
                for chunk in chunks:
                    member.write(chunk)
                    yield

        changed: list[str] = []
        changes = formats.Changes(changed.append, at_once=True)
        yield from add("samples.csv", self._samples(formats.csv_rows(changes, raw=False)))
        if changed:
            self._notes.append("samples.csv escapes some values; samples.jsonl has them as sent")
            yield from add("samples.jsonl", self._samples(formats.json_lines(changes)))
        yield from add("log.jsonl", self._log())
        for file in (file for page in self._pages(pages.files) for file in page.files):
            try:
                content = pages.file_content(self._database, self._record, file.id)
            except NotFoundError:
                self._notes.append(f"{file.name} was deleted during the download, to make room")
                continue
            year = min(max(file.time.year, _ZIP_YEARS[0]), _ZIP_YEARS[1])
            name, taken = formats.file_name(file, portable=True), file.time.timetuple()
            archive.writestr(zipfile.ZipInfo(f"files/{name}", (year, *taken[1:6])), content)
            yield

    def _samples(self, form: formats.Format) -> Iterator[bytes]:
        yield form.heading
        for page in self._pages(pages.samples):
            for start in range(0, len(page.samples), _ROWS_AT_ONCE):
                yield b"".join(map(form.line, page.samples[start : start + _ROWS_AT_ONCE]))

    def _log(self) -> Iterator[bytes]:
        for page in self._pages(pages.logs):
            lines = (printable_json(line.model_dump_json()) for line in page.lines)
            yield "".join(f"{line}\n" for line in lines).encode()

    def _doubts(self) -> list[str]:
        page = pages.files(self._database, self._record, self._paging._replace(last=1))
        if not page.state.is_final:
            return ["the lease had not ended, so more may follow"]
        return [f"{', '.join(page.awaited)} may still deliver more"] if page.awaited else []

    def _pages(self, read: _Read[_Page]) -> Iterator[_Page]:
        paging = self._paging
        while (page := read(self._database, self._record, paging)).cursor != paging.after:
            yield page
            paging = paging._replace(after=page.cursor)


async def in_turns(chunks: Iterator[bytes]) -> AsyncIterator[bytes]:
    """Lets the controller work between two chunks."""
    for chunk in chunks:
        if chunk:
            yield chunk
        await asyncio.sleep(0)
