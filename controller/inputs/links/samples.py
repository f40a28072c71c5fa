"""The rows of a file of links that hold for one channel."""

import reprlib
from collections.abc import Iterator
from typing import NamedTuple

from controller.errors import InputError
from controller.inputs.cells import filled_rows, misfit_advice
from controller.inputs.links import values
from controller.inputs.links.ids import Ids
from controller.inputs.links.layout import Layout, is_link
from controller.inputs.links.notes import Notes

# A receiver that counts a frame twice gives a ratio over 1. In a list, it is more likely a slip.
_MOST_IN_TRACE, _MOST_IN_LIST = 1.5, 1.05


class Sample(NamedTuple):
    line: int
    src: str
    dst: str
    pdr: float
    rssi_dbm: float | None
    frames: int | None
    channels: frozenset[int]
    time: str


def read_samples(
    lines: list[str], layout: Layout, channel: int, ids: Ids, notes: Notes
) -> list[Sample]:
    samples: list[Sample] = []
    others: set[int] = set()
    has_sign, has_channel = False, False
    for line, row in _rows(lines, layout, notes):
        try:
            channels = values.channels(row.get("channel", ""))
            if channels and channel not in channels:
                others |= channels
                continue
            has_channel = True
            if sample := _sample(line, row, layout, ids, notes):
                samples.append(sample)
                has_sign |= "%" in row["pdr"]
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    if others and not has_channel:
        listed = ", ".join(map(str, sorted(others)[:30]))
        raise InputError(f"no links for the site's radio.channel, {channel}; it has {listed}")
    if not samples:
        raise InputError("; ".join(["holds no links", *notes.losses()]))
    best = max(samples, key=lambda sample: sample.pdr)
    if layout.in_percent and not has_sign and 0 < best.pdr <= _MOST_IN_LIST / 100:
        raise InputError(
            f"line {best.line}: the heading says percent, but the best pdr is {best.pdr * 100:g}; "
            "if these are ratios, call the column pdr"
        )
    return samples


def _rows(lines: list[str], layout: Layout, notes: Notes) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's line, and its cells by role."""
    start, columns, width = layout.first_line - 1, layout.columns.items(), layout.width
    body = [""] * start + lines[start:]
    for line, cells, is_comment in filled_rows(body, layout.delimiter, is_link):
        if is_comment:
            if is_link(cells):
                notes.left_out(line, "it is a comment")
            continue
        if cells == layout.header or (layout.is_trace and cells[0].startswith('{"')):
            continue  # files that were joined
        if len(cells) > width and (any(cells[width:]) or _has_split_number(cells, layout)):
            raise InputError(
                f"line {line}: {len(cells)} cells where there are {width} columns, in "
                f"{reprlib.repr(lines[line - 1])}; {misfit_advice(layout.delimiter)}"
            )
        cells += [""] * (width - len(cells))
        yield line, {role: cells[column] for role, column in columns}


def _has_split_number(cells: list[str], layout: Layout) -> bool:
    """An empty cell at the end may be one of the row's own, pushed out by a decimal comma."""
    numbers = (layout.columns[role] for role in ("pdr", "rssi_dbm") if role in layout.columns)
    return layout.delimiter == "," and any(
        cells[column].lstrip("-").isdecimal() and cells[column + 1][:1].isdecimal()
        for column in numbers
    )


def _sample(
    line: int, row: dict[str, str], layout: Layout, ids: Ids, notes: Notes
) -> Sample | None:
    src, dst = row["src"], row["dst"]
    if not (src and dst):
        if not layout.is_trace:
            beside = f" beside {reprlib.repr(src or dst)}" if src or dst else ""
            raise InputError(f"{'dst' if src else 'src'} is empty{beside}")
        notes.left_out(line, "it has no src or no dst, so it is about no single link")
        return None
    src, dst = ids.find(src, line), ids.find(dst, line)
    if src == dst:
        notes.left_out(line, "it links a node to itself")
        return None
    if (frames := values.frames(row.get("tx_count", ""))) == 0:
        notes.left_out(line, "its tx_count is 0")
        return None
    most = _MOST_IN_TRACE if layout.is_trace else _MOST_IN_LIST
    pdr = values.ratio(row["pdr"], layout.in_percent, most)
    if pdr > 1:
        notes.assumed(line, "a pdr a little over 1 is 1")
    level_dbm = values.level_dbm(row.get("rssi_dbm", ""))
    channels = values.channels(row.get("channel", ""))
    return Sample(line, src, dst, min(pdr, 1.0), level_dbm, frames, channels, row.get("time", ""))
