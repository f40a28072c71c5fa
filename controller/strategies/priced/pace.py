"""How many runs start in a given time. A request counts when it runs, not when it is made."""

import numpy as np

from controller.model.arrays import Floats
from controller.model.request import Request


class Pace:
    def __init__(self, remembered: int) -> None:
        # A ring, by arrival: when it was made, its first start, the time between runs, and runs.
        self._arrivals = np.zeros((4, remembered))
        self._count = 0
        self.latest_s = 0.0

    def add(self, now_s: float, request: Request) -> None:
        first_s = now_s + (request.start_in_s or 0)
        column = self._count % self._arrivals.shape[1]
        self._arrivals[:, column] = now_s, first_s, request.every_s or 1, request.times
        self._count, self.latest_s = self._count + 1, now_s

    def __len__(self) -> int:
        return min(self._count, int(self._arrivals.shape[1]))

    @property
    def watched_s(self) -> float:
        if not self._count:
            return 0.0
        return self.latest_s - float(self._arrivals[0, self._count % len(self)])

    def rate_per_s(self, duration_s: float) -> float:
        """Cautious: a burst that has died down is not taken for the rule."""
        now_s, span_s = self.latest_s, self.watched_s + duration_s / 3
        started, earlier = self._started_by(now_s), self._started_by(now_s - span_s / 2)
        return max(min(started, 3 * (started - earlier)), 1) / span_s

    def known_within(self, horizon_s: float) -> float:
        """The runs to come that have been asked for, and so have had their answer."""
        return self._started_by(self.latest_s + horizon_s) - self._started_by(self.latest_s)

    def _started_by(self, at_s: float) -> float:
        _, first_s, every_s, times = self._arrivals[:, : len(self)]
        runs: Floats = np.minimum(np.maximum((at_s - first_s) // every_s + 1, 0), times)
        return float(runs.sum())
