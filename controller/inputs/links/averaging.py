"""One measurement for each link, from all of its samples."""

import math
import reprlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from statistics import median

from controller.errors import InputError
from controller.inputs.links.notes import Notes
from controller.inputs.links.samples import Sample
from controller.inputs.links.values import moment_s
from controller.model.site import Measurement

# Each receiver stamps a burst with the first frame that it heard, so a round has several times.
_ROUND_GAP_S = 60

_Pair = tuple[str, str]


def averaged(samples: list[Sample], is_trace: bool, notes: Notes) -> dict[_Pair, Measurement]:
    usual_frames = int(median([each.frames for each in samples if each.frames] or [1]))
    by_pair: defaultdict[_Pair, list[Sample]] = defaultdict(list)
    for sample in samples if is_trace else _without_repeats(samples, notes):
        by_pair[sample.src, sample.dst].append(sample)
    missed = _missed_frames(samples, usual_frames) if is_trace else Counter()
    return {pair: _mean(each, missed[pair], usual_frames) for pair, each in by_pair.items()}


def _without_repeats(samples: list[Sample], notes: Notes) -> Iterator[Sample]:
    seen: dict[tuple[str, str, frozenset[int], str], Sample] = {}
    pairs: set[_Pair] = set()
    for sample in samples:
        first = seen.setdefault((sample.src, sample.dst, sample.channels, sample.time), sample)
        if first is sample:
            if (sample.src, sample.dst) in pairs:
                notes.assumed(sample.line, "a link on rows of several times or channels: averaged")
            pairs.add((sample.src, sample.dst))
            yield sample
        elif first._replace(line=sample.line) == sample:
            notes.left_out(sample.line, "it repeats an earlier row")
        else:
            raise InputError(
                f"line {sample.line}: the link from {reprlib.repr(sample.src)} to "
                f"{reprlib.repr(sample.dst)} is on line {first.line} too, with other figures; "
                "keep one, or add a column of times to have them averaged"
            )


def _missed_frames(samples: list[Sample], usual_frames: int) -> Counter[_Pair]:
    """What was sent in the rounds for which a link has no row: surveys list only what arrived."""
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
    """One sender's, by receiver. A round ends at a pause, or when a receiver comes up again."""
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
    try:
        return moment_s(sample.time)
    except InputError as error:
        raise InputError(f"line {sample.line}: {error}") from None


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
