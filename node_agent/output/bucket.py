"""One task's granted rate, as a token bucket. Samples draw on it, and the rest on what spills."""

from node_agent.clock import Clock

BURST_S = 2.0


class Bucket:
    def __init__(self, clock: Clock) -> None:
        self.bytes_per_s = 0.0
        self._clock = clock
        self._tokens = self._spilt = 0.0
        self._filled_at = clock.time()

    def set_rate(self, rate_bps: float) -> None:
        self._fill()
        self.bytes_per_s = rate_bps / 8
        self._tokens = self.bytes_per_s * BURST_S

    def has_room(self) -> bool:
        """The last to spend may overdraw it, or nothing larger than a burst could ever pass."""
        self._fill()
        return self._tokens > 0

    def spend(self, size: float) -> None:
        self._tokens -= size

    def take_spilt(self) -> float:
        self._fill()
        spilt, self._spilt = self._spilt, 0.0
        return spilt

    def _fill(self) -> None:
        now = self._clock.time()
        tokens = self._tokens + (now - self._filled_at) * self.bytes_per_s
        self._tokens, self._filled_at = min(tokens, self.bytes_per_s * BURST_S), now
        self._spilt += tokens - self._tokens
