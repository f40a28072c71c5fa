"""How long the site's links fade: the mean of the outages that its radios have ridden out.

A link's delivery ratio says how much it loses, and this figure how long each loss lasts. It is one
figure for the site, since a single link shows too few fades, and one that is not in use shows none.
"""

import statistics
from collections.abc import Sequence

from controller.events import EventLog

_RECURRING = 3  # fades of one radio; a neighbour that restarts causes fewer
_ENOUGH = 6  # in all
_WIDESPREAD = 0.1  # of the radios; a few in a crowd take collisions for fades
_LEAST_S, _LONGEST_S = 1.5, 30.0  # collisions in a row pass for shorter fades
_CHANGE = 0.35  # of the figure, before it moves: each change reprices the routes

log = EventLog(__name__)


class Fades:
    def __init__(self, mean_s: float) -> None:
        self.mean_s = mean_s  # 0 on still air
        self._latest_s: dict[str, Sequence[float]] = {}  # by radio

    def take(self, node: str, fades_s: Sequence[float]) -> None:
        self._latest_s[node] = [min(max(each, 0), _LONGEST_S) for each in fades_s]

    def review(self, radios: Sequence[str]) -> bool:
        """Update the figure from the reports of these radios. Returns whether it has changed."""
        reports = [self._latest_s[node] for node in radios if node in self._latest_s]
        fading = [report for report in reports if len(report) >= _RECURRING]
        pooled_s = [each for report in fading for each in report]
        is_fading = len(pooled_s) >= _ENOUGH and len(fading) >= _WIDESPREAD * len(radios)
        measured_s = statistics.fmean(pooled_s) if is_fading else 0
        if abs(measured_s - self.mean_s) <= _CHANGE * self.mean_s:
            return False
        if measured_s < self.mean_s and len(reports) < len(radios):  # as after a restart
            return False
        if (mean_s := round(measured_s, 1) if measured_s >= _LEAST_S else 0) == self.mean_s:
            return False
        self.mean_s = mean_s
        log.info("mesh.fades", fade_s=mean_s)
        return True
