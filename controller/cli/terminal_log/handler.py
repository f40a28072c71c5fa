"""Writes folded lines to a terminal, each as soon as its burst has ended."""

import contextlib
import logging
import os
import textwrap
import threading
import time
from typing import TextIO

from structlog.processors import format_exc_info

from controller.cli.terminal_log.folding import Entry, Folding, Line, Tone
from controller.cli.terminal_log.wording import words
from controller.escaping import printable

# A mark as well as a colour, which not every terminal or reader tells apart.
_LOOKS = {
    Tone.PLAIN: (" ", ""),
    Tone.MENDED: ("+", "\x1b[32m"),
    Tone.TROUBLE: ("!", "\x1b[1;33m"),
    Tone.ERROR: ("!", "\x1b[1;31m"),
}
_DIM, _RESET = "\x1b[2m", "\x1b[0m"
_EVENT_COLUMNS = 18
_INDENT = " " * len("00:00:00 !   ")
_LOOK_S = 0.1


class FoldingHandler(logging.Handler):
    def __init__(self, stream: TextIO, switch: str) -> None:
        """`switch` is the option that turns folding off."""
        super().__init__()
        self._stream = stream
        self._folding = Folding()
        self._has_colour = "NO_COLOR" not in os.environ and os.environ.get("TERM") != "dumb"
        self._notice = f"Routine lines are folded; {switch} shows them."
        self._is_waiting = False

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self._write(self._folding.take(_entry(record), time.monotonic()))
            if self._folding.due_at is not None and not self._is_waiting:
                # A thread, since events also come before and after the command's loop runs.
                threading.Thread(target=self._wait_for_bursts, daemon=True).start()
                self._is_waiting = True
        except Exception:
            self.handleError(record)

    def flush(self) -> None:
        """`logging` calls this at the exit too."""
        assert self.lock
        with self.lock:
            self._write(self._folding.flush())

    def _wait_for_bursts(self) -> None:
        assert self.lock
        while True:
            time.sleep(_LOOK_S)
            with self.lock:
                self._is_waiting = False  # so that the next event starts a thread if this one fails
                self._write(self._folding.due(time.monotonic()))
                if self._folding.due_at is None:
                    return
                self._is_waiting = True

    def _write(self, lines: list[Line]) -> None:
        texts = list(map(self._rendered, lines))
        if self._folding.has_folded and self._notice:
            texts.insert(0, self._painted(self._notice, _DIM))
            self._notice = ""
        if texts:
            with contextlib.suppress(OSError):  # the terminal has gone, so there is nobody to tell
                print(*texts, sep="\n", file=self._stream, flush=True)

    def _rendered(self, line: Line) -> str:
        first, (mark, colour) = line.entries[0], _LOOKS[line.tone]
        text = f"{first['timestamp']} {mark} {line.event:<{_EVENT_COLUMNS}} {words(line)}"
        # Addresses and paths stay whole, to be copied.
        rows = textwrap.wrap(
            printable(text),
            self._columns(),
            subsequent_indent=_INDENT,
            break_long_words=False,
            break_on_hyphens=False,
        )
        rows += map(printable, first.get("exception", "").splitlines())
        return self._painted("\n".join(rows), colour)

    def _painted(self, text: str, colour: str) -> str:
        return f"{colour}{text}{_RESET}" if colour and self._has_colour else text

    def _columns(self) -> int:
        try:
            return os.get_terminal_size(self._stream.fileno()).columns or 80
        except OSError:
            return 80


def _entry(record: logging.LogRecord) -> Entry:
    if isinstance(record.msg, dict):
        entry = dict(record.msg)
    else:
        entry = {"event": "library.message", "level": record.levelname.lower()}
        entry |= {"timestamp": time.strftime("%H:%M:%S"), "exc_info": record.exc_info}
        entry |= {"logger": record.name, "message": record.getMessage()}
    return dict(format_exc_info(None, "", entry))
