"""Emulated radio modules as serial ports, for real processes to open."""

import asyncio
import contextlib
import threading

from firmware_stubs.air import Air
from firmware_stubs.modules import make_module
from firmware_stubs.pty import PtyLine


@contextlib.contextmanager
def modules_on_ptys(kind, places, folder, range_m=0, links=None):
    """Each is at `folder / name`."""
    loop = asyncio.new_event_loop()
    air = Air(loop, range_m, links=links)
    lines = [
        PtyLine(loop, make_module(kind, loop, air, name, (x, y, 0)), folder / name)
        for name, (x, y) in places.items()
    ]
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        for line in lines:
            line.close()
        loop.close()
