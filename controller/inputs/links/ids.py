"""The ids in a file of links, against those of the site."""

import difflib
import re
from collections import defaultdict

from controller.inputs.cells import plain_name
from controller.inputs.links.notes import Notes
from controller.model.fields import MAX_NAME_LENGTH
from controller.model.site import Site


class Ids:
    def __init__(self, site: Site, notes: Notes) -> None:
        self.known = {node.id for node in site.nodes}
        self.unknown: dict[str, int] = {}  # each with its first line
        self._notes = notes
        self._alike: defaultdict[str, list[str]] = defaultdict(list)
        for node in site.nodes:
            self._alike[_folded(node.id)].append(node.id)

    def find(self, cell: str, line: int) -> str:
        """The site's id for a cell, or the cell itself if there is none."""
        if cell in self.known or (cell := plain_name(cell)) in self.known:
            return cell
        if len(alike := self._alike.get(_folded(cell), [])) == 1:
            self._notes.assumed(line, "an id differs from the site's only in case, or by .0")
            return alike[0]
        self.unknown.setdefault(cell, line)
        return cell

    def first_unknown(self) -> tuple[str, int, str]:
        """The id, its line, and the nearest id of the site."""
        name, line = next(iter(self.unknown.items()))
        name = name[:MAX_NAME_LENGTH]
        nearest = difflib.get_close_matches(_folded(name), self._alike, n=1, cutoff=0)
        return name, line, self._alike[nearest[0]][0]


def _folded(name: str) -> str:
    """Pandas writes 7 as 7.0 in a column that has an empty cell."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", name).casefold()
