"""What admission answers."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from controller.admission.runs import Timing
from controller.model.ledger import Ledger
from controller.model.request import Request


class Move(NamedTuple):
    """A point changes host. Either end is None when the point has no host there."""

    request: str
    point: int
    source: str | None
    target: str | None


@dataclass(frozen=True)
class Decision:
    request: Request
    admitted: bool
    ledger: Ledger  # as it stands after the decision
    strategy: str  # the one that answered
    elapsed_ms: float
    fallback: str = ""  # why the chosen strategy did not answer
    refusal: str = ""  # why a request that fits was turned down
    moves: tuple[Move, ...] = ()
    woken: tuple[str, ...] = ()  # battery nodes only
    timing: Timing = Timing()  # noqa: RUF009 (immutable)
    refused_run: int = -1  # of a repeat, if the refusal is about one run


def moves_between(before: Ledger, after: Ledger, names: Iterable[str]) -> tuple[Move, ...]:
    """How the points of those leases in `names` that run in both ledgers have changed hosts."""
    return tuple(
        Move(name, point, source, target)
        for name in names
        if name in before.leases and name in after.leases
        if before.leases[name].start_s <= before.now_s
        for point, (source, target) in enumerate(
            zip(before.host_ids(name), after.host_ids(name), strict=True)
        )
        if source != target
    )
