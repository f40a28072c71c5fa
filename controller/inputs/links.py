"""A site's measured links, from CSV or a K7 trace: each link's samples, averaged."""

import csv
import io
import math
import re
import reprlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from statistics import median

from controller.errors import InputError
from controller.events import EventLog
from controller.inputs.cells import date_s
from controller.inputs.link_samples import Sample, SampleReader
from controller.inputs.text import encoding_suspected, located, read_packed_text
from controller.model.fields import MAX_NAME_LENGTH
from controller.model.site import LinkTable, Measurement, Site
from node_agent.protocol.messages import CHANNELS

_MAX_LINES = 2_000_000
_MAX_NAMED = 10
_MIRRORED = (
    "most links have no row for their way back, so that is taken to be as good as the way there; "
    "give it a row with 0 if it is not"
)
# Each receiver timestamps a burst by the first frame that it heard, so a round has several times.
_ROUND_GAP_S = 60
# A short number with a fraction is not taken for seconds: it may be a spreadsheet's days.
_SECONDS = re.compile(r"\d{1,10}|\d{9,10}\.\d+")

_Pair = tuple[str, str]

log = EventLog(__name__)


def read_links(path: Path, site: Site) -> LinkTable:
    return _read(path, site, [site.radio.first_channel])[site.radio.first_channel]


def read_links_by_channel(path: Path, site: Site) -> dict[int, LinkTable]:
    """A channel for which the file has no row has no links."""
    return _read(path, site, CHANNELS)


def _read(path: Path, site: Site, channels: Sequence[int]) -> dict[int, LinkTable]:
    text, reader = read_packed_text(path), SampleReader(site, channels)
    with encoding_suspected(text, path), located(path):
        if text.count("\n") > _MAX_LINES:
            raise InputError(f"more than {_MAX_LINES:,} lines")
        samples, tables = reader.read(text), {}
        for channel in channels:
            own = [each for each in samples if channel in (each.channels or [channel])]
            found = _averaged(own, reader).items()
            tables[channel] = {pair: each for pair, each in found if reader.known.issuperset(pair)}
        if not any(tables.values()):
            name, line, nearest = reader.first_unknown()
            raise InputError(
                f"no row links two nodes of the site: line {line} has {name!r}, "
                f"and the nearest id is {nearest!r}"
            )
    _warn(str(path), reader, max(tables.values(), key=len), site)
    return {channel: {**_ways_back(table), **table} for channel, table in tables.items()}


def _ways_back(table: LinkTable) -> LinkTable:
    """The missing directions, if this is a log of the links in use and not a survey of all.

    In a survey, most links that work at all are heard both ways.
    """
    heard = {pair: each for pair, each in table.items() if each.pdr}
    missing = {(dst, src): each for (src, dst), each in heard.items() if (dst, src) not in table}
    both_ways = sum((dst, src) in heard for src, dst in heard) // 2
    return missing if len(missing) > both_ways else {}


def links_csv(rows: Iterable[tuple[str, str, float]]) -> str:
    """The text of a links file, from rows of sender, receiver and delivery ratio."""
    text = io.StringIO()
    plain = csv.writer(text, lineterminator="\n")
    quoted = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    plain.writerow(["src", "dst", "pdr"])
    for src, dst, pdr in rows:
        # Unquoted, an id may pass for a comment or for several cells.
        writer = plain if re.fullmatch(r"[\w.:-]+", src + dst) else quoted
        writer.writerow([src, dst, float(pdr)])
    return text.getvalue()


def _warn(file: str, reader: SampleReader, table: LinkTable, site: Site) -> None:
    for (event, reason), (line, count) in reader.notes.items():
        log.warning(event, file=file, line=line, count=count, reason=reason)
    if count := len(reader.unknown):
        _, line, near = reader.first_unknown()
        names = [name[:MAX_NAME_LENGTH] for name in islice(reader.unknown, _MAX_NAMED)]
        log.warning("links.unknown_ids", file=file, line=line, count=count, ids=names, nearest=near)
    measured = {node for pair in table for node in pair}
    if nodes := [node.id for node in site.nodes if node.link != "ip" and node.id not in measured]:
        log.warning("links.unmeasured", file=file, count=len(nodes), nodes=nodes[:_MAX_NAMED])
    if assumed := _ways_back(table):
        log.warning("links.one_way", file=file, count=len(assumed), advice=_MIRRORED)


def _averaged(samples: list[Sample], reader: SampleReader) -> dict[_Pair, Measurement]:
    usual_frames = int(median([each.frames for each in samples if each.frames] or [1]))
    by_pair: defaultdict[_Pair, list[Sample]] = defaultdict(list)
    for sample in samples if reader.is_trace else _without_repeats(samples, reader):
        by_pair[sample.src, sample.dst].append(sample)
    missed = _missed_frames(samples, usual_frames) if reader.is_trace else Counter()
    return {pair: _mean(each, missed[pair], usual_frames) for pair, each in by_pair.items()}


def _without_repeats(samples: list[Sample], reader: SampleReader) -> Iterator[Sample]:
    seen: dict[tuple[str, str, frozenset[int], str], Sample] = {}
    pairs: set[_Pair] = set()
    for sample in samples:
        first = seen.setdefault((sample.src, sample.dst, sample.channels, sample.time), sample)
        if first is sample:
            if (sample.src, sample.dst) in pairs:
                reader.assumed(sample.line, "a link on rows of several times or channels: averaged")
            pairs.add((sample.src, sample.dst))
            yield sample
        elif first._replace(line=sample.line) == sample:
            reader.left_out(sample.line, "it repeats an earlier row")
        else:
            raise InputError(
                f"line {sample.line}: the link from {reprlib.repr(sample.src)} to "
                f"{reprlib.repr(sample.dst)} is on line {first.line} too, with other figures; "
                "keep one, or add a column of times to have them averaged"
            )


def _missed_frames(samples: list[Sample], usual_frames: int) -> Counter[_Pair]:
    """The frames sent in rounds for which a link has no row. Surveys list only what arrived."""
    bursts: defaultdict[str, list[Sample]] = defaultdict(list)
    for sample in samples:
        # Other rows sum up a hopping network's own traffic, where no row may mean an unused link.
        if len(sample.channels) == 1 and sample.time:
            bursts[sample.src].append(sample)
    missed: Counter[_Pair] = Counter()
    for src, own in bursts.items():
        sent, listed = 0, Counter[str]()
        for heard in _rounds(own):
            frames = max(sample.frames or usual_frames for sample in heard.values())
            sent += frames
            listed.update(dict.fromkeys(heard, frames))
        missed.update({(src, dst): sent - frames for dst, frames in listed.items()})
    return missed


def _rounds(samples: list[Sample]) -> Iterator[dict[str, Sample]]:
    """One sender's rounds, by receiver. A round ends at a pause, or when a receiver repeats."""
    heard: dict[str, Sample] = {}
    last_s = -math.inf
    for at_s, sample in sorted((_time_s(sample), sample) for sample in samples):
        is_again = sample.dst in heard and heard[sample.dst].time != sample.time
        if heard and (is_again or at_s - last_s >= _ROUND_GAP_S):
            yield heard
            heard = {}
        heard[sample.dst], last_s = sample, at_s
    yield heard


def _time_s(sample: Sample) -> float:
    time_s = float(sample.time) if _SECONDS.fullmatch(sample.time) else date_s(sample.time)
    if time_s is None:
        cause = f"{reprlib.repr(sample.time)} is not written like 2024-03-31 14:05:00"
        raise InputError(f"line {sample.line}: the time {cause}")
    return time_s


def _mean(samples: list[Sample], missed_frames: int, usual_frames: int) -> Measurement:
    if len(samples) == 1 and not missed_frames:
        return Measurement(samples[0].pdr, samples[0].rssi_dbm)
    sent = missed_frames + sum(each.frames or usual_frames for each in samples)
    arrived = [(each.pdr * (each.frames or usual_frames), each.rssi_dbm) for each in samples]
    pdr = math.fsum(frames for frames, _ in arrived) / sent
    levels = [(frames, dbm) for frames, dbm in arrived if frames and dbm is not None]
    if not levels:
        return Measurement(pdr)
    weight = math.fsum(frames for frames, _ in levels)
    return Measurement(pdr, math.fsum(frames * dbm for frames, dbm in levels) / weight)
