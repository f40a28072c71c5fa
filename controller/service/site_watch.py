"""Notices when the site file, or the file of links that it names, has been edited."""

import asyncio
from collections.abc import AsyncIterator
from pathlib import Path

from controller.errors import InputError
from controller.inputs.files import named_links_path, read_site
from controller.model.site import Site

_LOOK_S = 0.5

_Stamp = tuple[int, ...] | None  # empty for a missing file; None for a pipe, which is read but once


async def edits(path: Path) -> AsyncIterator[Site | InputError]:
    """The site as it is now, and each version after it, or what is wrong with that."""
    taken, last = None, None
    async for stamps in _looks(path):
        earlier, last = last, stamps
        # Only files that have come to rest: half of one may be a valid site with fewer nodes.
        if stamps == earlier != taken and None not in stamps:
            taken = stamps
            try:
                yield await asyncio.to_thread(read_site, path)
            except InputError as error:
                yield error


async def _looks(path: Path) -> AsyncIterator[tuple[_Stamp, _Stamp]]:
    """The stamps of the site file and of its links, again and again."""
    parsed, links = None, None
    while True:
        if (stamp := _stamp(path)) not in (parsed, None):
            parsed, links = stamp, await asyncio.to_thread(named_links_path, path)
        yield stamp, _stamp(links) if links else ()
        await asyncio.sleep(_LOOK_S)


def _stamp(path: Path) -> _Stamp:
    try:
        found = path.stat()
    except OSError:
        return ()
    return (found.st_ino, found.st_size, found.st_mtime_ns) if path.is_file() else None
