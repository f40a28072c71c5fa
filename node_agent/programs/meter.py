"""A program's output, cut into samples and held to its rate by a token bucket."""

from node_agent.clock import Clock
from node_agent.protocol.limits import MAX_SAMPLE_BYTES, SAMPLE_OVERHEAD_BYTES
from node_agent.running import Listener

BURST_S = 2.0
LONGEST_SAMPLE_S = 30  # of the granted rate; more would hold up the neighbours' samples on a radio
SHORT_SAMPLE_BYTES = 56  # holds nobody up at any rate, since it fits one frame


class Meter:
    def __init__(self, clock: Clock, rate_bps: float, listener: Listener) -> None:
        self._clock = clock
        self._listener = listener
        self._bytes_per_s = rate_bps / 8
        self._tokens = self._burst = self._bytes_per_s * BURST_S
        self._longest_bytes = min(
            MAX_SAMPLE_BYTES, max(self._bytes_per_s * LONGEST_SAMPLE_S, SHORT_SAMPLE_BYTES)
        )
        self._filled_at = clock.time()
        self._partial = b""

    def take(self, output: bytes) -> None:
        now = self._clock.time()
        self._tokens = min(self._tokens + (now - self._filled_at) * self._bytes_per_s, self._burst)
        self._filled_at = now
        *lines, partial = (self._partial + output).split(b"\n")
        self._partial = partial[: MAX_SAMPLE_BYTES + 1]
        passed = 0
        for line in lines:
            # The last line may overdraw the bucket, or one larger than a burst could never pass.
            if self._tokens <= 0:
                break
            if len(line) <= self._longest_bytes:
                self._tokens -= len(line) + SAMPLE_OVERHEAD_BYTES
                self._listener.on_sample(line.removesuffix(b"\r").decode(errors="replace"))
                passed += 1
        if passed < len(lines):
            self._listener.on_dropped(len(lines) - passed)

    def end(self, *, keep_last: bool) -> None:
        """The output has ended, perhaps in the middle of a line."""
        if keep_last and self._partial:
            self.take(b"\n")
        self._partial = b""
