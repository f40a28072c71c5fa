"""What a reader did on its own, told once for each cause however many rows it concerns."""

from collections import Counter
from pathlib import Path

from controller.events import EventLog

log = EventLog(__name__)


class Notes:
    def __init__(self) -> None:
        self._counts: Counter[tuple[str, str]] = Counter()
        self._first_lines: dict[tuple[str, str], int] = {}

    def left_out(self, line: int, reason: str) -> None:
        self._add(line, reason, event="links.left_out")

    def assumed(self, line: int, reason: str) -> None:
        self._add(line, reason, event="links.assumed")

    def losses(self) -> list[str]:
        return [
            f"line {line} is left out: {reason}"
            for (event, reason), line in self._first_lines.items()
            if event == "links.left_out"
        ]

    def tell(self, path: Path) -> None:
        for (event, reason), count in self._counts.items():
            line = self._first_lines[event, reason]
            log.warning(event, file=str(path), line=line, count=count, reason=reason)

    def _add(self, line: int, reason: str, event: str) -> None:
        self._counts[event, reason] += 1
        self._first_lines.setdefault((event, reason), line)
