"""When a battery's readings show that the ledger is wrong, and by how much.

What is smoothed is the gap between reading and ledger. The expected drain cancels out of it, so
a median over time adds no lag.
"""

import itertools
import statistics
from collections import defaultdict, deque

WINDOW = 12
_LEAST_SHARE = 0.005  # of capacity: smaller gaps are left alone
_NOISE_MARGIN = 2.5
# A gap this large in this many readings in a row needs no longer window: a new battery, say.
JUMP_SHARE, _JUMP_READINGS = 0.2, 3


class BatteryDrift:
    def __init__(self) -> None:
        self._gaps_j: defaultdict[str, deque[float]] = defaultdict(lambda: deque(maxlen=WINDOW))

    def forget(self, node: str) -> None:
        self._gaps_j.pop(node, None)

    def correction_j(self, node: str, gap_j: float, capacity_j: float) -> float:
        """Take one reading's gap. Returns what to add to the ledger, which is mostly 0."""
        gaps = self._gaps_j[node]
        gaps.append(gap_j)
        latest = list(gaps)[-_JUMP_READINGS:]
        jump_j = JUMP_SHARE * capacity_j
        if len(latest) == _JUMP_READINGS and (min(latest) > jump_j or max(latest) < -jump_j):
            gaps.clear()
            return statistics.median(latest)
        if len(gaps) < WINDOW:
            return 0
        # From one reading to the next, so that a steady drift does not pass for noise.
        noise_j = statistics.median(abs(b - a) for a, b in itertools.pairwise(gaps))
        typical_j = statistics.median(gaps)
        if abs(typical_j) <= max(_LEAST_SHARE * capacity_j, _NOISE_MARGIN * noise_j):
            return 0
        self._gaps_j[node] = deque((gap - typical_j for gap in gaps), maxlen=WINDOW)
        return typical_j
