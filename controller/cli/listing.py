"""How `--help` lists commands: each with its whole first sentence, and under headings."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import typer
from typer.core import TyperGroup


class Group(TyperGroup):
    """Wraps a summary that is too long for the terminal, where typer would cut it off."""

    headings: ClassVar[Mapping[str, Iterable[str]]] = {}

    # Typer takes the types of these arguments from click, or from its own private copy of click.
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        commands = dict(self.commands)
        width = max(map(len, commands))
        sections = {
            heading: {name: commands.pop(name) for name in names}
            for heading, names in self.headings.items()
        }
        for heading, listed in (sections | {"Commands": commands}).items():
            if listed:
                with formatter.section(heading):
                    formatter.write_dl(
                        [
                            (name.ljust(width), command.get_short_help_str(sys.maxsize))
                            for name, command in listed.items()
                        ]
                    )


class ByAudience(Group):
    """The commands of `vsn` itself."""

    headings: ClassVar[Mapping[str, Iterable[str]]] = {
        "For tenants": (
            *("submit", "plan", "update", "extend", "cancel", "data", "logs"),
            *("show", "status", "leases", "calendar", "events", "usage"),
        ),
        "For operators": ("node", "token", "maintenance", "season", "backup"),
        "For setting up a site": ("demo", "site", "deploy", "controller", "bridge", "nodes"),
        "For researchers": ("simulate", "scenario", "experiment"),
    }


def subcommands(summary: str) -> typer.Typer:
    """A command such as `vsn node`, which only holds further commands."""
    return typer.Typer(cls=Group, help=summary, no_args_is_help=True)
