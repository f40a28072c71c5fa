"""Those outside the service who count what it does, such as the metrics and the demo."""

from collections.abc import Callable
from dataclasses import dataclass, field

from controller.admission.decision import Decision
from controller.service.leases.records import LeaseRecord
from controller.service.leases.turns import Happening


@dataclass(frozen=True)
class Observers:
    of_decisions: list[Callable[[Decision], None]] = field(default_factory=list)
    of_happenings: list[Callable[[Happening], None]] = field(default_factory=list)
    of_endings: list[Callable[[LeaseRecord], None]] = field(default_factory=list)
