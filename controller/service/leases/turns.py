"""What booked starts, hand-overs and ends do to the records of leases.

It follows from the stored state and the time alone, so a restart comes to the same.
"""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from controller.admission.decision import Move
from controller.model.ledger import Ledger, Turn
from controller.service.leases.placements import changed_fields
from controller.service.leases.records import LeaseRecord
from controller.views import LeaseState


class Happening(NamedTuple):
    """To be announced. The record may have changed again by then."""

    kind: Literal["admitted", "started", "handed_over", "paused", "ended"]
    record: LeaseRecord
    at_s: float
    run: int
    move: Move | None = None
    doubt: str = ""  # why a run that has ended may not have been served


def take(turn: Turn, ledger: Ledger, records: Mapping[str, LeaseRecord]) -> Iterator[Happening]:
    at_s, ids = ledger.now_s, ledger.network.ids
    for record in (records[name] for name in turn.ended):
        doubt = "" if record.state is LeaseState.RUNNING else f"it was {record.state} at its end"
        if record.id in ledger.leases:
            yield Happening("paused", record, at_s, record.run, doubt=doubt)
            _pause(record, ledger, is_doubted=bool(doubt))
        else:
            record.state, record.reason = LeaseState.ENDING, doubt
            yield Happening("ended", record, at_s, record.run)
    for record in (records[name] for name in turn.started):
        has_waited = record.is_waiting
        _start(record, ledger)
        yield Happening("admitted" if has_waited else "started", record, at_s, record.run)
    for name, point, source, target in turn.handed_over:
        record = records[name]
        record.handovers.pop(point, None)
        record.was_running = False  # on its new host
        vars(record).update(changed_fields(record, ledger))
        move = Move(name, point, ids[source], None if target is None else ids[target])
        yield Happening("handed_over", record, at_s, record.run, move)


def _pause(record: LeaseRecord, ledger: Ledger, is_doubted: bool) -> None:
    """Each run starts afresh, so that a program which has exited or crashed runs again."""
    record.state, record.reason, record.paused_at_s = LeaseState.QUEUED, "", ledger.now_s
    record.interrupted |= is_doubted
    record.extended_s += record.duration_s - record.request.duration_s
    record.duration_s = record.request.duration_s
    record.crashed_on, record.left_out = {}, frozenset()
    record.handovers.clear()
    record.partings.clear()
    vars(record).update(changed_fields(record, ledger))


def _start(record: LeaseRecord, ledger: Ledger) -> None:
    vars(record).update(changed_fields(record, ledger))
    record.state, record.reason, record.gives_up_s = LeaseState.DEPLOYING, "", None
    record.duration_s = record.duration_s or record.request.duration_s
    record.revision += record.run > 0
    record.was_running = False
    record.finished.clear()
