"""What is known of a board's way down, and the sleep that is under way, as the SD card holds it."""

from dataclasses import dataclass, replace

import structlog

from node_agent.protocol.messages import Readiness
from node_agent.saving.formats import pack, read_saved
from node_agent.saving.storage import FileStorage

_FILE = "way-down"
_STEADY_S = 5  # a boot that differs by less is not worth a write


@dataclass(frozen=True)
class Trip:
    """One sleep. It is saved before the board goes down, since the agent may not survive that."""

    seconds: float  # until the alarm
    is_trial: bool
    boot_id: str
    alarm_at: float  # by the way's clock
    wall_s: float  # when it began
    battery_j: float | None
    check_in_s: float  # the period; 0 unless a controller has given it since the last sleep
    next_check_in_s: float  # from the alarm


@dataclass(frozen=True)
class SavedProof:
    setup: str  # what it holds for: the way, the kernel and the board
    readiness: int = Readiness.UNPROVEN.value
    reason: str = ""
    wake_s: float = 0.0
    mishaps: int = 0  # in a row
    trip: Trip | None = None


class Proof:
    def __init__(self, node: str, setup: str, storage: FileStorage) -> None:
        self._storage, self._log = storage, structlog.get_logger(__name__).bind(node=node)
        found = read_saved(storage, _FILE, SavedProof)
        self.saved = found[0] if found else SavedProof(setup, reason="it has never been tried")
        if self.saved.setup != setup:
            reason = "the [sleep] table, the kernel or the board has changed since its trial"
            self.saved = SavedProof(setup, reason=reason)
            self._log.warning("sleep.unproven", reason=reason)

    def begin(self, trip: Trip) -> None:
        """Raises OSError unless the trip, and all that the agent has saved, is on the SD card."""
        self._save(replace(self.saved, trip=trip))
        self._storage.close()
        if fault := self._storage.fault:
            raise OSError(f"the agent cannot save its state: {fault}")

    def end(self) -> None:
        self._save(replace(self.saved, trip=None))

    def withdraw(self, reason: str) -> None:
        self._save(SavedProof(self.saved.setup, reason=reason))

    def prove(self, wake_s: float) -> None:
        self._log.info("sleep.proven", wake_s=round(wake_s, 1))
        self._save(SavedProof(self.saved.setup, Readiness.READY.value, wake_s=wake_s))

    def confirm(self, took_s: float | None = None) -> None:
        """Notes a good sleep. The time to wake moves half-way to what this boot took."""
        wake_s = self.saved.wake_s
        if took_s is not None and abs(took_s - wake_s) > _STEADY_S:
            wake_s = (wake_s + took_s) / 2
        self._save(replace(self.saved, wake_s=wake_s, mishaps=0, trip=None))

    def fail(self, reason: str) -> None:
        self._log.warning("sleep.failed", reason=reason)
        self._save(SavedProof(self.saved.setup, Readiness.FAILED.value, reason))

    def doubt(self, reason: str, limit: int) -> None:
        """Notes a mishap. If that makes `limit` in a row, the way down has failed."""
        if (mishaps := self.saved.mishaps + 1) >= limit:
            self.fail(f"{mishaps} sleeps in a row went wrong; in the last, {reason}")
            return
        self._log.warning("sleep.mishap", reason=reason)
        self._save(replace(self.saved, mishaps=mishaps, trip=None))

    def _save(self, record: SavedProof) -> None:
        if record != self.saved:
            self.saved = record
            self._storage.write(_FILE, lambda: pack(record))
