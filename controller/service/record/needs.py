"""What the busiest point of a lease's present revision has needed, and what to ask for next."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.model.times import format_duration
from controller.record_views import MeasuredNeeds, Needs
from controller.service.leases.records import LeaseRecord
from controller.service.leases.site_clock import SiteClock
from controller.service.output import usage
from controller.service.output.usage import Key, Used
from controller.service.storage.database import Database
from controller.views import DataTotals
from node_agent.protocol.limits import (
    BURST_S,
    LONGEST_SAMPLE_S,
    SAMPLE_OVERHEAD_BYTES,
    SHORT_SAMPLE_BYTES,
)

MARGIN = 0.2
SAMPLES_EXAMINED = 2000  # the latest, for their bursts
_AT_LIMIT = 0.9  # of a grant; what uses this much may have been held back
_SHORT_RUN_MS = 60_000
_BEHIND_S = 30  # of the rate; less than this may just be on its way
_OUT_OF_MEMORY = ("MemoryError", "kB of memory")  # in the text of such a crash

_Rows = Sequence[tuple[Key, Used]]
_Samples = Sequence[tuple[float, int]]  # each one's time, and its length in bytes


class Advice(NamedTuple):
    asked: Needs
    used: MeasuredNeeds
    needs: Needs
    notes: list[str]


class _Need(NamedTuple):
    used: float | None  # None if it was not measured
    advised: float
    note: str = ""


def advise(
    record: LeaseRecord,
    rows: _Rows,
    data: DataTotals,
    ledger: Ledger,
    database: Database,
    clock: SiteClock,
) -> Advice:
    request, history, measured_w = record.request, record.history, record.measured_w
    rows = [(key, used) for key, used in rows if key.revision == history.revision]
    point_s = history.sums_at(ledger.now_s).point_s
    if history.revised_s is None:  # its rows begin with the upgrade
        point_s -= history.pre_upgrade_point_s or 0
    since = 0 if history.revised_s is None else clock.wall_at(history.revised_s)
    run_s = point_s / len(record.hosts) / clock.speed  # rates are enforced in real time
    if request.period_s:  # its rate follows from the period
        sent_bytes = sum(used.sent_bytes for _, used in rows)
        mean_bps = 8 * sent_bytes / max(point_s, len(record.hosts) * request.period_s)
        rate = _Need(round(mean_bps, 2) if sent_bytes else None, request.rate_bps)
    else:
        samples = _samples(database, record, since)
        rate = _rate(request.rate_bps, rows, samples, run_s, bool(data.files))
    needs = {
        "cpu_mips": _cpu(request.cpu_mips, rows, ledger.network),
        "memory_kb": _memory(record, rows, ledger.network.site.process_overhead_kb, data),
        "rate_bps": rate,
        "power_w": _Need(None, request.power_w)
        if measured_w is None
        else _Need(round(measured_w, 4), _rounded_up(measured_w * (1 + MARGIN), 0.001)),
    }
    return Advice(
        Needs(**{name: getattr(request, name) for name in needs}),
        MeasuredNeeds(**{name: need.used for name, need in needs.items()}),
        Needs(**{name: need.advised for name, need in needs.items()}),
        [need.note for need in needs.values() if need.note],
    )


def _rounded_up(amount: float, step: float) -> float:
    """The next multiple of `step` that is above 0."""
    return round(max(math.ceil(round(amount / step, 6)), 1) * step, 6)


def _by_task(rows: _Rows) -> list[_Rows]:
    found: defaultdict[int, list[tuple[Key, Used]]] = defaultdict(list)
    for key, used in rows:
        found[key.task].append((key, used))
    return list(found.values())


def _cpu(asked: float, rows: _Rows, network: Network) -> _Need:
    """The highest sustained load, or a point's mean if that is higher."""
    if not (rows := [(key, used) for key, used in rows if used.span_ms]):
        return _Need(None, asked)

    def mips_of(key: Key) -> float:
        node = network.index.get(key.node)
        return (network.site.defaults if node is None else network.nodes[node]).cpu_mips

    loads, spans_ms = [used.busiest_share * mips_of(key) for key, used in rows], []
    for own in _by_task(rows):
        spans_ms.append(sum(used.span_ms for _, used in own))
        loads.append(sum(used.cpu_ms * mips_of(key) for key, used in own) / spans_ms[-1])
    mips, note = max(loads), ""
    if mips >= _AT_LIMIT * asked:
        note = "it used all of its cpu_mips, so it may have been throttled and need more"
        note += "; its first 5 s of CPU time are free, which can take it above them"
    elif max(spans_ms) < _SHORT_RUN_MS:
        span = format_duration(max(spans_ms) / 1000)
        note = f"CPU time was measured over only {span}, so the program's start weighs heavily"
    most = max(mips_of(key) for key, _ in rows)  # more would fit on none of its hosts
    return _Need(round(mips, 2), min(_rounded_up(mips * (1 + MARGIN), 1), most), note)


def _memory(record: LeaseRecord, rows: _Rows, overhead_kb: float, data: DataTotals) -> _Need:
    """The limit is `memory_kb` plus the site's overhead, and the margin is on all of it."""
    asked, used = record.request.memory_kb, usage.combined(used for _, used in rows)
    used_kb = max(used.peak_kb - overhead_kb, 0) if used.peak_kb else None
    limit_kb, note = max(used.peak_kb, used.reserved_kb), ""
    if record.request.program and any(sign in data.last_error for sign in _OUT_OF_MEMORY):
        limit_kb = max(limit_kb, round(2 * (asked + overhead_kb)))
        note = "it ran out of memory, so its need is unknown: the advice at least doubles its limit"
    elif used_kb is None:
        return _Need(None, asked)
    elif used.reserved_kb > used.peak_kb:
        note = "the advice for memory_kb covers memory that the program allocated but never used"
    return _Need(used_kb, _rounded_up(limit_kb * (1 + MARGIN) - overhead_kb, 100), note)


def _rate(
    asked: float, rows: _Rows, samples: Sequence[_Samples], run_s: float, has_files: bool
) -> _Need:
    """A point's mean rate, or what its bursts and its longest sample take if that is more."""
    total = usage.combined(used for _, used in rows)
    if not (total.sent_bytes or total.dropped) or run_s <= 0:
        return _Need(None, asked)
    points = [usage.combined(used for _, used in own) for own in _by_task(rows)]
    mean = max(each.sent_bytes for each in points) / max(run_s, BURST_S)
    # Files that wait for the rate have not been sent. The agent's reports tell of them.
    behind = [
        each for each in points if 8 * (each.offered_bytes - each.sent_bytes) > _BEHIND_S * asked
    ]
    offered = (each.offered_bytes / max(each.span_ms / 1000, BURST_S) for each in behind)
    rate_bps = 8 * max([mean, *offered, *map(_lossless_bytes_per_s, samples)])
    needed_bps, note = rate_bps, ""
    if 1000 * run_s < _SHORT_RUN_MS:
        note = f"the rate was measured over only {format_duration(run_s)}, so it may be too low"
    if behind:
        excess = sum(each.offered_bytes - each.sent_bytes for each in behind)
        note = f"it makes more than rate_bps carries: {excess:,} bytes still wait, or were dropped"
    elif not (samples or total.dropped or any(each.offered_bytes for each in points) or has_files):
        return _Need(None, asked)  # a log alone, as of a crash, says nothing of its data
    if total.dropped:
        sizes = [length + SAMPLE_OVERHEAD_BYTES for own in samples for _, length in own]
        dropped_bytes = total.dropped * sum(sizes) / max(len(sizes), 1)  # if they were like these
        needed_bps = max(
            rate_bps * (1 + dropped_bytes / max(total.sent_bytes, sum(sizes), 1)), asked
        )
        if not behind:
            note = "lines or files were dropped, so the advice for rate_bps may still be too low"
    return _Need(round(rate_bps, 1), _rounded_up(needed_bps * (1 + MARGIN), 10), note)


def _samples(database: Database, record: LeaseRecord, since: float) -> list[_Samples]:
    """The latest samples of each point, by time."""
    rows = database.query(
        "SELECT task, at, length(CAST(value AS BLOB)), cursor FROM all_samples WHERE lease = ? "
        "ORDER BY cursor DESC LIMIT ?",
        [record.first_task, SAMPLES_EXAMINED],
    )
    found: defaultdict[int, list[tuple[float, int]]] = defaultdict(list)
    for task, at, length, _ in sorted(rows):
        if at >= since:
            found[task].append((at, length))
    return list(found.values())


def _lossless_bytes_per_s(samples: _Samples) -> float:
    """The lowest rate at which an agent would drop none of one point's samples."""
    longest = max(length for _, length in samples)
    low = longest / LONGEST_SAMPLE_S if longest > SHORT_SAMPLE_BYTES else 0
    high = sum(length + SAMPLE_OVERHEAD_BYTES for _, length in samples) / BURST_S
    while high - low > max(0.005 * high, 0.1):
        middle = (low + high) / 2
        low, high = (low, middle) if _all_pass(samples, middle) else (middle, high)
    return high


def _all_pass(samples: _Samples, bytes_per_s: float) -> bool:
    """Replays the agent's token bucket, in which a sample passes while any token is left."""
    tokens, last_at = 0.0, -math.inf
    for at, length in samples:
        tokens = min(tokens + (at - last_at) * bytes_per_s, BURST_S * bytes_per_s)
        if tokens <= 0:
            return False
        tokens, last_at = tokens - length - SAMPLE_OVERHEAD_BYTES, at
    return True
