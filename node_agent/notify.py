"""Telling systemd that a service is ready, and that its loop still turns: sd_notify(3)."""

import asyncio
import contextlib
import os
import socket


async def stay_ready() -> None:
    """Waits until it is cancelled. Without systemd that is all it does."""
    # Taken out of the environment, so that no child speaks for the service.
    address = os.environ.pop("NOTIFY_SOCKET", "")
    watchdog_us = os.environ.pop("WATCHDOG_USEC", "")
    is_ours = os.environ.pop("WATCHDOG_PID", "") in ("", str(os.getpid()))
    _tell(address, b"READY=1")
    try:
        while is_ours and watchdog_us.isdecimal() and int(watchdog_us):
            await asyncio.sleep(int(watchdog_us) / 3e6)
            _tell(address, b"WATCHDOG=1")
        await asyncio.Event().wait()
    finally:
        _tell(address, b"STOPPING=1")


def _tell(address: str, state: bytes) -> None:
    if not address:
        return
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.setblocking(False)
        sender.sendto(state, "\0" + address[1:] if address.startswith("@") else address)
