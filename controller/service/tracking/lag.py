"""Notices a point whose samples fall behind for good, whatever the ledger thinks of its route."""

from dataclasses import dataclass

from controller.service.nodes.fleet import Member
from node_agent.clock import Clock
from node_agent.protocol.messages import Samples

# Samples wait on a node for less than a period, and a long one may take half a minute to send.
_LATE_PERIODS, _LEAST_LATE_S = 3, 60
_TREND_S = 30  # a point that gains ground over this time is only catching up, as after an outage


@dataclass
class _Trend:
    node: str
    since: float
    lag_s: float  # at that time
    expires_at: float = 0.0
    is_starved: bool = False


class Lag:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._late: dict[int, _Trend] = {}  # by task

    def take(self, member: Member, batch: Samples) -> None:
        now, late_s = self._clock.time(), max(_LATE_PERIODS * member.period_s, _LEAST_LATE_S)
        self._late = {task: each for task, each in self._late.items() if each.expires_at > now}
        for task, lag_s in {sample.task: sample.age_s for sample in batch.samples}.items():
            trend = self._late.get(task)
            if lag_s < (late_s / 2 if trend else late_s):
                self._late.pop(task, None)
                continue
            if trend is None or trend.node != member.id:
                trend = self._late[task] = _Trend(member.id, now, lag_s)
            elif now - trend.since > _TREND_S:
                trend.is_starved |= lag_s >= trend.lag_s
                trend.since, trend.lag_s = now, lag_s
            trend.expires_at = now + 10 * late_s

    def starved_s(self, task: int, host: str | None) -> float:
        """How late the task's samples are, or 0 if its route keeps up."""
        trend = self._late.get(task)
        if trend and trend.is_starved and trend.node == host:
            return trend.lag_s if trend.expires_at > self._clock.time() else 0
        return 0
