"""A stand-in for a timer that cuts a board's power. The board arms it over its serial console."""

import re
import threading
import time

from benchmarks.virtual_board.board import Board

# It gets the seconds as its first argument.
SCRIPT = '#!/bin/sh\necho "timer armed for $1 s" > /dev/ttyAMA0\n'
_ARMED = re.compile(r"timer armed for (\d+) s")
_POLL_S = 0.1


class StandInTimer:
    """It cuts the power when the board halts, or after `cuts_after_s`, and counts from arming."""

    def __init__(self, board: Board) -> None:
        self.cuts_after_s: float | None = 55  # None for a timer that does nothing
        self.late_s = 0.0
        self.halts: list[bool] = []  # for each cut that is over: whether the board had halted
        self._board, self._closed = board, threading.Event()
        self._thread = threading.Thread(target=self._watch)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def _watch(self) -> None:
        served = 0
        while not self._closed.wait(_POLL_S):
            orders = _ARMED.findall(self._board.console.read_text(errors="replace"))
            if len(orders) > served and self.cuts_after_s is not None:
                self._cut(self.cuts_after_s, int(orders[-1]) + self.late_s)
            served = len(orders)

    def _cut(self, after_s: float, back_after_s: float) -> None:
        armed_at = time.monotonic()
        while self._board.is_on and time.monotonic() < armed_at + after_s:
            time.sleep(_POLL_S)
        has_halted = not self._board.is_on
        self._board.power_off()
        if not self._closed.wait(armed_at + back_after_s - time.monotonic()):
            self._board.power_on()
            self.halts.append(has_halted)
