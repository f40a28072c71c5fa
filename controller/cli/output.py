"""Results, as people read them."""

import json
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime

from pydantic import BaseModel
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def printable(text: str) -> str:
    """Text from tenants and nodes must not steer the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def date(moment: datetime) -> str:
    """In this machine's zone, and with seconds only where they matter."""
    local = moment.astimezone()
    is_near = abs(moment.timestamp() - time.time()) < 600 and local.second
    return f"{local:%a %Y-%m-%d %H:%M}{f':{local:%S}' if is_near else ''} {local:%Z}"


def print_json(view: BaseModel, *, only_set: bool = False) -> None:
    """JSON itself escapes only some of the characters that steer a terminal."""
    text = view.model_dump_json(exclude_unset=only_set)
    if not text.isprintable():
        text = "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in text)
    print(text.replace("\x7f", "\\u007f"))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A heading that starts with `>` aligns its column to the right."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in headings:
        justify_right = heading.startswith(">")
        table.add_column(
            heading.removeprefix(">"), justify="right" if justify_right else "left", overflow="fold"
        )
    for row in rows:
        # As Text, so that brackets in an id are not taken for markup.
        table.add_row(*(Text("-" if cell is None else printable(str(cell))) for cell in row))
    console = Console()
    if not console.is_terminal:
        console.width = 1000  # one row to a line, for grep
    console.print(table)


def print_summary(summary: Mapping[str, object], as_json: bool) -> None:
    if as_json:
        print(json.dumps(summary))
        return
    width = max(map(len, summary))
    for key, value in summary.items():
        print(f"{key:<{width}}  {value}")


def warn(message: str) -> None:
    print(f"warning: {printable(message)}", file=sys.stderr)
