"""Ending a long-running program in good order."""

import asyncio
import signal
from collections.abc import Coroutine
from typing import Any, TypeVar

_Result = TypeVar("_Result")


def run_until_stopped(work: Coroutine[Any, Any, _Result]) -> _Result | None:
    """Run `work`, and cancel it on SIGINT or SIGTERM. Returns None if that ended it."""

    async def guarded() -> _Result | None:
        task = asyncio.ensure_future(work)
        for number in (signal.SIGINT, signal.SIGTERM):
            # A second signal must not cut the clean-up short.
            asyncio.get_running_loop().add_signal_handler(
                number, lambda: task.cancelling() or task.cancel()
            )
        await asyncio.wait([task])
        return None if task.cancelled() else task.result()

    return asyncio.run(guarded())
