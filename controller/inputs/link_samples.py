"""The columns of a file of links, and its rows for one radio channel."""

import difflib
import re
import reprlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from controller.errors import InputError
from controller.inputs import cells
from controller.inputs.table import Row, Schema, Shape, Table, read_table, unused_columns
from controller.model.fields import MAX_NAME_LENGTH
from controller.model.site import Site
from node_agent.protocol.messages import CHANNELS

_HEADINGS = {
    "src": "src source from sender transmitter tx origin",
    "dst": "dst dest destination to receiver rx target neighbor neighbour",
    "pdr": "pdr prr psr delivery deliveryratio deliveryrate reception receptionratio "
    "receptionrate successratio successrate reliability ratio",
    "rssi_dbm": "rssi rss signal signalstrength rxpower",
    "channel": "channel channels chan ch",
    "time": "datetime timestamp time date",
    "tx_count": "txcount sent txpackets numtx",
}
_ROLES = {word: role for role, words in _HEADINGS.items() for word in words.split()}
_PERCENT = "percentage|percent|pct"
_FILLER = f"(?:mean|average|avg|packets?|frames?|link|node|mote|id|name|(?:in)?(?:dbm|{_PERCENT}))*"
_SAYS_PERCENT = re.compile(rf"[%\uff05]|{_PERCENT}|\b0 ?(?:-|to|\.\.) ?100\b", re.IGNORECASE)
_NEEDED = ("src", "dst", "pdr")
_USUAL = (*_NEEDED, "rssi_dbm")
# The line of JSON that starts a trace. A spreadsheet adds quotes and delimiters to it.
_K7_LINE = re.compile(r'\n[ \t]*"?\{ *["}].*\}["\t;|, ]*(?=\n)')
_CHANNELS = re.compile(r"(\d{1,3})(?:[.,]0+|-(\d{1,3}))?")
_WEAKEST_DBM = -200
# A receiver that counts a frame twice gives a ratio over 1. In a list, a typo is more likely.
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


class _Links(Schema):
    def is_data(self, row: list[str]) -> bool:
        return len(row) - row.count("") >= len(_NEEDED) and any(map(_is_ratio, row))

    def match(self, row: Row, shape: Shape) -> float:
        is_prose = shape.is_spaced and shape.widths and len(row.cells) > max(shape.widths) + 1
        is_header = not _is_ratio(row.cell(2)) and set(map(_role, row.cells)) >= set(_NEEDED)
        return is_header and not is_prose

    def may_be_header(self, row: Row, shape: Shape) -> bool:
        """Whether a row may be the header. Any of three cells may, so bad headings are refused."""
        has_peer = shape.widths[len(row.cells)] > self.is_data(row.cells)
        is_prose = shape.is_spaced and shape.widths and not has_peer
        return len(row.cells) - row.cells.count("") >= len(_NEEDED) and not is_prose

    def starts_data(self, row: Row, shape: Shape) -> bool:
        return _is_ratio(row.cell(2))


class SampleReader:
    """Reads one file for a site, and notes what it leaves out or assumes."""

    def __init__(self, site: Site, channels: Sequence[int]) -> None:
        self.is_trace = self._in_percent = False
        self.notes: dict[tuple[str, str], tuple[int, int]] = {}  # first line and count, by cause
        self.known = {node.id for node in site.nodes}
        self.unknown: dict[str, int] = {}  # each id that the site lacks, with its first line
        self._channels, self._first_channel = channels, site.radio.first_channel
        self._alike: defaultdict[str, list[str]] = defaultdict(list)
        for node in site.nodes:
            self._alike[_folded(node.id)].append(node.id)

    def left_out(self, line: int, reason: str) -> None:
        self._note(line, reason, event="links.left_out")

    def assumed(self, line: int, reason: str) -> None:
        self._note(line, reason, event="links.assumed")

    def first_unknown(self) -> tuple[str, int, str]:
        """The first id that the site lacks, its line, and the nearest id of the site."""
        name, line = next(iter(self.unknown.items()))
        name = name[:MAX_NAME_LENGTH]
        nearest = difflib.get_close_matches(_folded(name), self._alike, n=1, cutoff=0)
        return name, line, self._alike[nearest[0]][0]

    def read(self, text: str) -> list[Sample]:
        """The rows that hold for any of the channels."""
        text, k7_lines = _K7_LINE.subn("\n", f"\n{text}\n")
        table = read_table(text[1:], _Links(), self.left_out)
        columns = _columns(table.header)
        if table.header:
            self.is_trace = k7_lines > 0 or columns.keys() >= {"time", "channel", "tx_count"}
            self._in_percent = bool(_SAYS_PERCENT.search(table.header.cell(columns["pdr"])))
        samples: list[Sample] = []
        others: set[int] = set()
        has_sign = has_channel = False
        for line, row in self._rows(table, columns):
            try:
                channels = _channels(row[columns["channel"]] if "channel" in columns else "")
                if channels and channels.isdisjoint(CHANNELS):
                    self.left_out(line, "its channel is not one of 11 to 26")
                if channels and channels.isdisjoint(self._channels):
                    others |= channels
                    continue
                has_channel = True
                by_role = {role: row[column] for role, column in columns.items()}
                if sample := self._sample(line, by_role):
                    samples.append(sample)
                    has_sign |= "%" in by_role["pdr"]
            except InputError as error:
                raise InputError(f"line {line}: {error}") from None
        if others and not has_channel:
            listed = ", ".join(map(str, sorted(others)[:30]))
            raise InputError(
                f"no links for the site's radio.channel, {self._first_channel}; it has {listed}"
            )
        if not samples:
            causes = [f"line {line}: {reason}" for (_, reason), (line, _) in self.notes.items()]
            raise InputError("; ".join(["holds no links", *causes]))
        best = max(samples, key=lambda sample: sample.pdr)
        if self._in_percent and not has_sign and 0 < best.pdr <= _MOST_IN_LIST / 100:
            raise InputError(
                f"line {best.line}: the heading says percent, but the best pdr is "
                f"{best.pdr * 100:g}; if these are ratios, call the column pdr"
            )
        return samples

    def _rows(self, table: Table, columns: dict[str, int]) -> Iterator[tuple[int, list[str]]]:
        """Each row's line, and its cells, padded to the table's width."""
        header, is_first = table.header, True
        width = len(header.cells if header else _USUAL)
        unheaded = [column for column in range(width) if header and not header.cell(column)]
        may_split = (tail := columns["pdr"] + 1) not in columns.values() and table.delimiter == ","
        examples: dict[int, Row] = {}  # a row that fills each column without a heading
        for row in table.rows:
            if is_first and not header:
                if any(row.cells[width:]):
                    raise _unclear(row)
                self.assumed(row.line, f"no header, so the columns are {', '.join(_USUAL)}")
                is_first = False
            if len(row.cells) != width:
                if any(row.cells[width:]) or _has_split_number(row, table, columns, width):
                    raise table.misfit(row, width)
                row.cells.extend([""] * (width - len(row.cells)))
            if may_split and row.cells[tail - 1] == "0" and row.cell(tail).isdecimal():
                self.assumed(row.line, "the pdr is 0; if its comma is a decimal one, write a point")
            for column in unheaded:
                if row.cells[column]:
                    examples[column] = row
            yield row.line, row.cells
        if header and (unused := unused_columns(header, [*examples.values()], columns.values())):
            self.left_out(header.line, f"these columns are not used: {unused}")

    def _sample(self, line: int, row: dict[str, str]) -> Sample | None:
        src, dst = row["src"], row["dst"]
        if not (src and dst):
            if not self.is_trace:
                beside = f" beside {reprlib.repr(src or dst)}" if src or dst else ""
                raise InputError(f"{'dst' if src else 'src'} is empty{beside}")
            self.left_out(line, "it has no src or no dst, so it is about no single link")
            return None
        src, dst = self._id(src, line), self._id(dst, line)
        if src == dst:
            self.left_out(line, "it links a node to itself")
            return None
        if (frames := _frames(row.get("tx_count", ""))) == 0:
            self.left_out(line, "its tx_count is 0")
            return None
        most = _MOST_IN_TRACE if self.is_trace else _MOST_IN_LIST
        pdr = _ratio(row["pdr"], self._in_percent, most)
        if pdr > 1:
            self.assumed(line, "a pdr a little over 1 is 1")
        level_dbm, time = _level_dbm(row.get("rssi_dbm", "")), row.get("time", "")
        channels = _channels(row.get("channel", ""))
        return Sample(line, src, dst, min(pdr, 1.0), level_dbm, frames, channels, time)

    def _id(self, cell: str, line: int) -> str:
        """The site's id for a cell, or the cell itself if there is none."""
        if cell in self.known or (cell := cells.plain_name(cell)) in self.known:
            return cell
        if len(alike := self._alike.get(_folded(cell), [])) == 1:
            self.assumed(line, "an id differs from the site's only in case, or by .0")
            return alike[0]
        self.unknown.setdefault(cell, line)
        return cell

    def _note(self, line: int, reason: str, event: str) -> None:
        first_line, count = self.notes.get((event, reason), (line, 0))
        self.notes[event, reason] = first_line, count + 1


def _folded(name: str) -> str:
    """The id without case or `.0`: pandas writes 7 as 7.0 in a column that has an empty cell."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", name).casefold()


@lru_cache(maxsize=1024)
def _role(cell: str) -> str | None:
    """What a column holds, by a heading such as `From node`, `mean_rssi` or `PDR (%)`."""
    word = "".join(cells.heading(cell.replace("%", " percent")).words)
    return _ROLES.get(word) or _ROLES.get(re.sub(f"^{_FILLER}|{_FILLER}$", "", word))


def _columns(header: Row | None) -> dict[str, int]:
    if header is None:
        return {role: column for column, role in enumerate(_USUAL)}
    columns: dict[str, int] = {}
    for role in filter(None, dict.fromkeys(map(_role, header.cells))):
        found = [column for column, name in enumerate(header.cells) if _role(name) == role]
        found = [column for column in found if header.cell(column).casefold() == role] or found
        if len(found) > 1 and role != "time":
            first, second = (header.cell(column)[:30] for column in found[:2])
            raise InputError(
                f"line {header.line}: both {first!r} and {second!r} could be {role}; "
                "give that name to only the right one"
            )
        columns[role] = found[0]
    if not columns.keys() >= set(_NEEDED):
        raise _unclear(header)
    return columns


def _unclear(row: Row) -> InputError:
    lacking = ", ".join(role for role in _NEEDED if role not in map(_role, row.cells))
    among = ", ".join(repr(cell[:30]) for cell in row.cells[:12])
    return InputError(
        f"line {row.line}: cannot tell which columns hold {lacking}, among {among}; "
        f"name them in a header, as in {','.join(_USUAL)}"
    )


def _has_split_number(row: Row, table: Table, columns: dict[str, int], width: int) -> bool:
    """Whether a decimal comma may have pushed the row's empty last cell past the header."""
    numeric = (columns[role] for role in ("pdr", "rssi_dbm") if role in columns)
    is_long = table.delimiter == "," and len(row.cells) > width
    return is_long and any(
        row.cell(column).lstrip("-").isdecimal() and row.cell(column + 1)[:1].isdecimal()
        for column in numeric
    )


def _is_ratio(cell: str) -> bool:
    """Whether the cell has the form of a ratio, whatever its size."""
    return cells.small_number(cell, "%") is not None


@lru_cache(maxsize=1024)
def _ratio(cell: str, in_percent: bool, most: float) -> float:
    if (value := cells.small_number(cell, "%")) is None:
        raise _bad("pdr", cell, "is not a number")
    if in_percent or "%" in cell:
        if not 0 <= value / 100 <= most:
            raise _bad("pdr", cell, "is not from 0% to 100%")
        return round(value / 100, 12)
    if not 0 <= value <= most:
        advice = "; for a percentage, add % to it or to its heading" if 1 < value <= 100 else ""
        raise _bad("pdr", cell, f"is not from 0 to 1{advice}")
    return value


@lru_cache(maxsize=16_384)
def _level_dbm(cell: str) -> float | None:
    if cells.is_missing(cell):
        return None
    if (value := cells.small_number(cell, "dbm")) is None:
        raise _bad("rssi_dbm", cell, "is not a number")
    if not _WEAKEST_DBM <= value <= 0:
        advice = "; if it is the end of a pdr with a decimal comma, write a point"
        is_tail = cell.isdecimal()
        raise _bad("rssi_dbm", cell, f"is not from {_WEAKEST_DBM} to 0{advice if is_tail else ''}")
    return value or None  # loggers write 0 where they have no reading


@lru_cache(maxsize=1024)
def _frames(cell: str) -> int | None:
    if cells.is_missing(cell):
        return None
    values, unit = cells.number(cell)
    count = max(values.values(), default=-1)  # `1.000` and `1,000` are both a thousand
    if unit or not 0 <= count < 1e12 or count % 1:
        raise _bad("tx_count", cell, "is not a whole number of frames")
    return int(count)


@lru_cache(maxsize=1024)
def _channels(cell: str) -> frozenset[int]:
    """The channels in `12`, `[11;12]` or `11-26`. Empty where the row holds for all."""
    if cells.is_missing(cell) or cell.casefold() in ("all", "[]"):
        return frozenset()
    found: set[int] = set()
    for part in re.split(r"(?:[;| ]|,(?!0+$))+", cell.lstrip("'").strip("[] ")):
        match = _CHANNELS.fullmatch(cells.plain_number(part))
        if not match or not (span := range(int(match[1]), int(match[2] or match[1]) + 1)):
            raise _bad("channel", cell, "is neither a channel's number nor a list like [11;12]")
        found.update(span)
    return frozenset(found)


def _bad(column: str, cell: str, cause: str) -> InputError:
    return InputError(f"{column} {reprlib.repr(cell)} {cause}" if cell else f"{column} is empty")
