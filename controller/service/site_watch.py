"""Notices when the site file has been edited."""

import asyncio
from collections.abc import AsyncIterator
from pathlib import Path

from controller.errors import InputError
from controller.inputs.files import read_site
from controller.model.site import Site
from controller.service.state.journal import EventLog

_LOOK_S = 0.5

log = EventLog(__name__)


async def edits(path: Path) -> AsyncIterator[Site]:
    """The site as it is now, and each valid version after it."""
    taken, last = None, _stamp(path)
    while True:
        await asyncio.sleep(_LOOK_S)
        earlier, last = last, _stamp(path)
        # Only a file that has come to rest: half of one may be a valid site with fewer nodes.
        if last == earlier != taken:
            taken = last
            try:
                yield await asyncio.to_thread(read_site, path)
            except InputError as error:
                log.error("site.rejected", reason=str(error))


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        found = path.stat()
    except OSError:
        return ()
    return (found.st_ino, found.st_size, found.st_mtime_ns) if path.is_file() else None
