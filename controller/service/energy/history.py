"""One battery's charge over time, and its mean drain."""

import math
from dataclasses import dataclass, field

POINTS = 120
_MEMORY_S = 86_400  # the time constant of the mean
_LEAST_S = 3600  # in a shorter time, the cost of one wake would pass for a steady drain


@dataclass
class History:
    # Site time and joules. They cover all the time since the start, ever more coarsely.
    points: list[tuple[float, float]] = field(default_factory=list)
    step_s: float = 0.0
    last: tuple[float, float] | None = None
    drained_j: float = 0.0
    draining_s: float = 0.0

    @property
    def drain_w(self) -> float | None:
        """The mean drain of about the last day, once known. It carries over to a new battery."""
        if self.draining_s < _LEAST_S:
            return None
        return self.drained_j / self.draining_s if self.drained_j > 1e-3 else 0.0

    def add(self, now_s: float, joules: float) -> bool:
        """Take the present charge. Returns whether it has changed."""
        then_s, then_j = self.last or (now_s, joules)
        self.last = now_s, joules
        if joules > 0 and now_s > then_s:
            kept = math.exp((then_s - now_s) / _MEMORY_S)
            self.drained_j = kept * self.drained_j + max(then_j - joules, 0)
            self.draining_s = kept * self.draining_s + now_s - then_s
        if not self.points or now_s - self.points[-1][0] >= self.step_s:
            self._add_point(now_s, joules)
        return abs(joules - then_j) > 1e-3

    def jump(self, now_s: float, before_j: float, after_j: float) -> None:
        """Take a change of charge that is no drain."""
        self.add(now_s, before_j)
        self.last = now_s, after_j

    def _add_point(self, now_s: float, joules: float) -> None:
        self.points.append((round(now_s, 1), round(joules, 1)))
        if len(self.points) > POINTS:
            self.points = self.points[::2]
            self.step_s = (now_s - self.points[0][0]) / len(self.points)
