"""The kinds of board that a site file can name, with their makers' figures.

None was measured here. docs/files.md gives the sources.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

BoardName = Literal["beaglebone", "beaglebone-black"]


class Board(NamedTuple):
    idle_w: float
    memory_kb: float
    cpu_mips: float  # one for each MHz, as the paper counts
    wake_j: float = 0  # without check-ins it never goes down, so there is nothing to resume


BOARDS: Mapping[str, Board] = {
    # 170 mA at 5 V with the kernel idle. Memory and CPU are the paper's.
    "beaglebone": Board(idle_w=0.85, memory_kb=256_000, cpu_mips=720),
    # 280 mA at 5 V with the kernel idle and the display blank.
    "beaglebone-black": Board(idle_w=1.4, memory_kb=512_000, cpu_mips=1000),
}
# With check-ins, either board is taken to suspend to RAM: figures of their processor, the AM335x.
SUSPENDED = {"sleep_w": 0.25, "wake_j": 1}
BOARD_KEYS = frozenset({*Board._fields, "sleep_w"})


def with_board_figures(stated: dict[str, Any]) -> dict[str, Any]:
    """Add the named board's figures to a node's keys. A key that is stated wins.

    A node without check-ins always runs Linux, so `sleep_w` follows `idle_w`, also a stated one.
    """
    name = stated.get("board")
    if not isinstance(name, str) or name not in BOARDS:
        return stated
    keys = BOARDS[name]._asdict() | (SUSPENDED if stated.get("check_in_s") else {}) | stated
    return {"sleep_w": keys["idle_w"]} | keys


def is_board_figure(board: str | None, watts: float) -> bool:
    """Whether this draw is the named board's published one, and so unmeasured."""
    return board is not None and BOARDS[board].idle_w == watts
