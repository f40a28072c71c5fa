"""The periods of a request that has one: which reading is owed, and when.

They count from a time that the controller gives, so they keep their phase through moves and
restarts, and a late reading does not delay the next.
"""

import math

from node_agent.clock import Clock
from node_agent.protocol.messages import Deploy

CHECKPOINT_PREFIX = b"\0vsn period "  # by which a program is kept from getting it after an update


class Periods:
    def __init__(self, lease_clock: Clock, spec: Deploy, checkpoint: bytes) -> None:
        self._clock, self._period_s = lease_clock, spec.period_s
        self._first_at = lease_clock.time() - ((spec.site_s or 0) - spec.first_reading_s)
        self._label = CHECKPOINT_PREFIX + b"%d:" % spec.revision
        owed = checkpoint.removeprefix(self._label)
        if checkpoint.startswith(self._label) and owed.isdigit():
            self._owed = int(owed)
        else:  # a host that was lost may have read in this period already
            present = self._present()
            self._owed = present + bool(present and spec.handover.next_number and not checkpoint)

    @property
    def wait_s(self) -> float:
        """The time until the owed reading, on the lease clock. Below 0 if it is late."""
        return self._first_at + self._owed * self._period_s - self._clock.time()

    def checkpoint(self) -> bytes:
        return self._label + b"%d" % self._owed

    def catch_up(self) -> int:
        """Gives up the periods that are over, and returns how many had no reading."""
        passed = max(self._present() - self._owed, 0)
        self._owed += passed
        return passed

    def settle(self) -> None:
        """Goes on to the next period."""
        self._owed += 1

    def _present(self) -> int:
        return max(math.floor((self._clock.time() - self._first_at) / self._period_s), 0)
