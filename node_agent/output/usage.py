"""Adds up what a task's program uses, and reports it: often at first, and then ever more rarely."""

from node_agent.clock import Alarm, Clock
from node_agent.output.outbox import Outbox
from node_agent.protocol.messages import Usage
from node_agent.running import Measurement

FIRST_PAUSE_S, LONGEST_PAUSE_S = 2.0, 60.0  # the pauses double from one to the other
# On a slow link they count in heartbeat periods, which follow the radio's capacity.
FIRST_PAUSE_PERIODS, LONGEST_PAUSE_PERIODS = 4, 60
# The reports on a program that is done cover at least this, so that a short one is no full load.
_SHORTEST_RUN_S = 30.0


class UsageReporter:
    """Reports on one revision of a task. It is silent until it is given a measurement."""

    def __init__(self, clock: Clock, outbox: Outbox, task: int, revision: int) -> None:
        self._clock, self._outbox, self._task, self._revision = clock, outbox, task, revision
        self._alarm = Alarm(clock, self._on_alarm)
        self._pause_s = 0.0
        self._started_at = self._reported_at = clock.time()
        self._is_done = False
        self._cpu_s = 0.0  # not reported yet
        self._peak_bytes = 0
        self.offered_bytes = 0  # not reported yet

    def add(self, measured: Measurement) -> None:
        self._cpu_s += measured.cpu_s
        self._peak_bytes = max(self._peak_bytes, measured.peak_bytes)
        if not self._alarm.is_set:
            self._schedule()

    def report(self) -> None:
        """Reports now, ahead of the schedule."""
        if self._alarm.is_set:
            self._send()

    def finish(self) -> None:
        """Reports on a program that is done: now, and once more if its run was short."""
        self._is_done = True
        left_s = self._started_at + _SHORTEST_RUN_S - self._clock.time()
        if left_s > 0 and self._alarm.is_set:
            self._send()
            self._alarm.set(left_s)
        else:
            self.close()

    def close(self) -> None:
        self.report()
        self._alarm.cancel()

    def _on_alarm(self) -> None:
        self._send()
        if not self._is_done:
            self._schedule()

    def _schedule(self) -> None:
        first_s, longest_s, period_s = FIRST_PAUSE_S, LONGEST_PAUSE_S, self._outbox.period_s
        if self._outbox.is_slow:
            first_s, longest_s = FIRST_PAUSE_PERIODS * period_s, LONGEST_PAUSE_PERIODS * period_s
        self._pause_s = min(max(2 * self._pause_s, first_s), longest_s)
        self._alarm.set(self._pause_s)

    def _send(self) -> None:
        now, cpu_ms = self._clock.time(), int(1000 * self._cpu_s)
        span_ms = round(1000 * (now - self._reported_at))
        self._reported_at, self._cpu_s = now, self._cpu_s - cpu_ms / 1000
        used = self._task, self._revision, span_ms, cpu_ms, self._peak_bytes // 1000
        self._outbox.add_usage(Usage(*used, offered_bytes=self.offered_bytes))
        self.offered_bytes = 0
