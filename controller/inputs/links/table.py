"""From a file to the links of a site, and back."""

import csv
import io
import re
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from controller.errors import InputError
from controller.events import EventLog
from controller.inputs.links.averaging import averaged
from controller.inputs.links.ids import Ids
from controller.inputs.links.layout import find_layout
from controller.inputs.links.notes import Notes
from controller.inputs.links.samples import read_samples
from controller.inputs.text import encoding_suspected, read_packed_text
from controller.model.fields import MAX_NAME_LENGTH
from controller.model.site import LinkTable, Site

_MAX_LINES = 2_000_000
_MAX_NAMED = 10
_BOTH_WAYS = "no link has a row for its way back, so none can be used; give each direction a row"

log = EventLog(__name__)


def read_links(path: Path, site: Site) -> LinkTable:
    text = read_packed_text(path)
    with encoding_suspected(text, path):
        return _table(text, path, site)


def _table(text: str, path: Path, site: Site) -> LinkTable:
    notes = Notes()
    if text.count("\n") > _MAX_LINES:
        raise InputError(f"{path}: more than {_MAX_LINES:,} lines")
    lines, ids = text.split("\n"), Ids(site, notes)
    try:
        layout = find_layout(lines, notes)
        samples = read_samples(lines, layout, site.radio.channel, ids, notes)
        measured = averaged(samples, layout.is_trace, notes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    table = {pair: each for pair, each in measured.items() if ids.known.issuperset(pair)}
    if not table:
        name, line, nearest = ids.first_unknown()
        raise InputError(
            f"{path}: no row links two nodes of the site: line {line} has {name!r}, "
            f"and the nearest id is {nearest!r}"
        )
    notes.tell(path)
    _tell_unknown(path, ids)
    _tell_unmeasured(path, table, site)
    if not any((receiver, sender) in table for sender, receiver in table):
        log.warning("links.one_way", file=str(path), count=len(table), advice=_BOTH_WAYS)
    return table


def links_csv(rows: Iterable[tuple[str, str, float]]) -> str:
    """Of sender, receiver and delivery ratio."""
    text = io.StringIO()
    plain = csv.writer(text, lineterminator="\n")
    quoted = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    plain.writerow(["src", "dst", "pdr"])
    for src, dst, pdr in rows:
        # Unquoted, an id may pass for a comment or for several cells.
        writer = plain if re.fullmatch(r"[\w.:-]+", src + dst) else quoted
        writer.writerow([src, dst, float(pdr)])
    return text.getvalue()


def _tell_unknown(path: Path, ids: Ids) -> None:
    if ids.unknown:
        _, line, nearest = ids.first_unknown()
        log.warning(
            "links.unknown_ids",
            file=str(path),
            line=line,
            count=len(ids.unknown),
            ids=[name[:MAX_NAME_LENGTH] for name in islice(ids.unknown, _MAX_NAMED)],
            nearest=nearest,
        )


def _tell_unmeasured(path: Path, table: LinkTable, site: Site) -> None:
    measured = {node for pair in table for node in pair}
    if nodes := [node.id for node in site.nodes if node.link != "ip" and node.id not in measured]:
        log.warning("links.unmeasured", file=str(path), count=len(nodes), nodes=nodes[:_MAX_NAMED])
