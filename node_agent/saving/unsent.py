"""The outbox, taken down for the card and set up again from it.

The node's clock does not outlive a boot, so each entry is saved with its date by the controller's.
"""

from collections.abc import Callable

from node_agent.output.entries import NOTE, Entry, Parcel
from node_agent.output.outbox import Outbox
from node_agent.saving.formats import SavedEntry, SavedFile, SavedOutput, pack


def take_down(outbox: Outbox, now: float, wall_s: float) -> Callable[[], bytes]:
    """Quick. The function that it returns is not, and touches nothing that changes."""
    zero_ms, entries, parcels = outbox.zero_ms, list(outbox.entries()), list(outbox.parcels())

    def dates(each: Entry | Parcel) -> tuple[float, int]:
        told_ms = max(zero_ms + outbox.clock_ms(each.taken_at), 0) if zero_ms else 0
        return round(now - each.taken_at, 3), each.unix_ms or told_ms

    def saved(entry: Entry) -> SavedEntry:
        text, raw = (entry.value, b"") if isinstance(entry.value, str) else ("", entry.value)
        return SavedEntry(*entry[:4], text, raw, *dates(entry))

    files = tuple(
        SavedFile(
            *(each.task, each.id, each.name, each.digest, len(each.data), each.confirmed),
            each.paid if each.paid >= 0 else None,
            8 * outbox.lanes[each.task].bucket.bytes_per_s,
            *dates(each),
        )
        for each in parcels
    )
    return lambda: pack(
        SavedOutput(wall_s, tuple(map(saved, entries)), files), (each.data for each in parcels)
    )


def set_up(outbox: Outbox, saved: SavedOutput, attached: bytes, now: float, wall_s: float) -> None:
    saved_at = now - max(wall_s - saved.wall_s, 0)
    for entry in saved.entries:
        where = entry.task, entry.kind, entry.series, entry.number
        outbox.add(Entry(*where, entry.raw or entry.text, saved_at - entry.age_s, entry.unix_ms))
    start = 0
    for file in saved.files:
        data, start = attached[start : start + file.size], start + file.size
        paid = -1 if file.paid is None else file.paid
        dates = saved_at - file.age_s, file.unix_ms
        lane = outbox.lane(file.task)
        lane.parcels.append(
            Parcel(file.task, file.id, file.name, file.digest, data, *dates, paid, file.confirmed)
        )
        lane.bucket.set_rate(file.rate_bps)
        lane.pace()
    undated = {each.task for each in saved.entries if not each.unix_ms and each.kind != NOTE}
    for task in sorted(undated | {each.task for each in saved.files if not each.unix_ms}):
        outbox.lane(task).note(
            "output from before the agent's restart is dated by the board's own clock, "
            "which a reboot sets wrong: the controller had not been heard"
        )
