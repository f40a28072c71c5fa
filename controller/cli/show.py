"""`vsn show`: a lease's record."""

import json
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import typer

from controller.cli.options import Json, LeaseId
from controller.cli.output import print_json, print_lines, print_table, timestamp
from controller.client import Client
from controller.model.causes import Cause
from controller.model.request import Request
from controller.model.times import format_duration
from controller.record_views import RecordView, StayView
from controller.views import LeaseState, LeaseView

_ENDS = {
    "ended": "the lease ended",
    "run_ended": "the run ended",
    "cancelled": "the lease was cancelled",
    "failed": "the lease failed",
}
_NOT_LISTED = ("id", "points", "program")  # among the keys of a revision's request
_POINTS_SHOWN = 5

app = typer.Typer()


@app.command()
def show(name: LeaseId, as_json: Json = False) -> None:
    """Show a lease's history and usage. It also says what to ask for next time."""
    with Client() as client:
        record = client.record(name)
        waiting = client.lease(name) if record.state is LeaseState.QUEUED else None
    if as_json:
        print_json(record)
        return
    print_lines(*_head(record, waiting), "")
    print_table([">revision", "since", "program", "request"], _revision_rows(record))
    if record.stays:
        print()
        print_table([">point", "host", "from", ">for", "why it left"], map(_stay_row, record.stays))
    print_lines("", *_losses(record), "")
    print_table(["in all", ">used", ""], _usage_rows(record))
    print()
    print_table(["for each point", ">asked", ">used"], _need_rows(record))
    print_lines("", *_advice(record))
    if record.notes:
        print_lines("", *(f"note: {note}" for note in record.notes))


def _time(moment: datetime | None) -> str:
    return timestamp(moment) if moment else "not recorded"


def _number(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 1000 else f"{amount:.4g}"


def _head(record: RecordView, waiting: LeaseView | None) -> Iterator[str]:
    reason = waiting.reason if waiting else record.reason
    state = "reserved" if waiting and waiting.reserved else record.state
    yield f"{record.id}: {state}{reason and ': '}{reason}"
    points = record.revisions[-1].request["points"]
    more = f" and {len(points) - _POINTS_SHOWN} more" if points[_POINTS_SHOWN:] else ""
    yield f"  tenant     {record.tenant}"
    yield f"  points     {', '.join(map(_value, points[:_POINTS_SHOWN]))}{more}"
    yield f"  submitted  {_time(record.submitted_at)}"
    if record.started_at or record.usage.point_s:
        yield f"  started    {_time(record.started_at)}"
    if waiting and waiting.starts_at:
        wait = format_duration(waiting.starts_in_s or 0)
        yield f"  starts     {_time(waiting.starts_at)}, in {wait}"
    if record.ended_at:
        yield f"  ended      {_time(record.ended_at)}"


def _value(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    return json.dumps(value, ensure_ascii=False)


def _revision_rows(record: RecordView) -> Iterator[list[object]]:
    """The first row has the keys that differ from their defaults; each later one, its changes."""
    before = {key: field.default for key, field in Request.model_fields.items()}
    before |= {key: [] for key, default in before.items() if default == ()}  # as in JSON
    for each in record.revisions:
        now = dict.fromkeys(before) | each.request
        keys = [key for key in now if now[key] != before.get(key) and key not in _NOT_LISTED]
        changes = ", ".join(f"{key}={_value(now[key])}" for key in keys)
        program = each.program[:12] if each.program else "sampler"
        yield [each.revision, _time(each.at), program, changes or "unchanged"]
        before = now


def _stay_row(stay: StayView) -> list[object]:
    move = Cause(stay.cause or "unknown", stay.cause_node or stay.node)
    why = _ENDS.get(stay.cause, move) if stay.end else "still there"
    return [stay.point, stay.node, _time(stay.start), format_duration(stay.duration_s), why]


def _losses(record: RecordView) -> Iterator[str]:
    data, losses = record.data, record.data.losses()
    if data.lost_lines:
        losses.append(f"lines of the log dropped or deleted: {data.lost_lines:,}")
    if record.hostless_s:
        losses.append(f"time without a host, over all points: {format_duration(record.hostless_s)}")
    stored = f"samples stored: {data.stored:,}; files: {data.files:,}"
    yield f"{stored}; losses:" if losses else f"{stored}; no losses"
    yield from (f"  {loss}" for loss in losses)
    if readings := record.readings:
        counts = {
            "delivered": readings.delivered,
            "missed, since the sensor failed": readings.missed,
            "lost on a node": readings.lost,
            "due while a point was not running, or not yet reported": readings.other,
        }
        yield f"readings due: {readings.due:,}"
        yield from (f"  {what}: {count:,}" for what, count in counts.items() if count)


def _usage_rows(record: RecordView) -> Iterator[list[object]]:
    usage = record.usage
    yield ["time on hosts", format_duration(usage.point_s), ""]
    for label, key, unit in (
        ("CPU time", "cpu_s", "s"),
        ("peak memory", "peak_memory_kb", "kB"),
        ("sent", "sent_bytes", "B"),
        ("energy", "energy_j", "J"),
        ("  from batteries", "battery_j", "J"),
        ("hosts' idle energy", "idle_j", "J"),
    ):
        basis: str = usage.basis[key]
        if key == "cpu_s" and usage.reported_at and not record.ended_at:
            basis += f", as of {_time(usage.reported_at)}"
        yield [label, f"{_number(getattr(usage, key))} {unit}", basis]


def _need_rows(record: RecordView) -> Iterator[list[object]]:
    for key, asked in record.asked:
        used = getattr(record.used, key)
        label = (
            f"{key}, beyond the interpreter's" if key == "memory_kb" and used is not None else key
        )
        yield [label, _number(asked), "not measured" if used is None else _number(used)]


def _advice(record: RecordView) -> Iterator[str]:
    """Lines of TOML."""
    yield f"# To ask for next time, with a margin of {record.margin:.0%}, above any [settings]:"
    for key, amount in record.advice:
        is_kept = getattr(record.used, key) is None and amount == getattr(record.asked, key)
        yield f"{key} = {_value(amount)}{'  # as asked, since it was not measured' * is_kept}"
