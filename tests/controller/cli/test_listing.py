import re

import pytest
import typer
from typer.testing import CliRunner

from controller.cli.main import app

VSN = typer.main.get_command(app)
GROUPS = {"": VSN} | {
    name: each for name, each in VSN.commands.items() if hasattr(each, "commands")
}


def help_of(group, columns):
    # Left to itself, typer keeps two of a terminal's columns free.
    result = CliRunner().invoke(app, [*group.split(), "--help"], terminal_width=columns - 2)
    assert result.exit_code == 0
    return result.output


def test_every_command_is_listed_once_under_those_who_use_it():
    text = help_of("", 80)
    assert re.findall(r"^(\w.*):$", text, re.MULTILINE) == [
        "Options",
        "For tenants",
        "For operators",
        "For setting up a site",
        "For researchers",
    ]
    assert sorted(re.findall(r"^  (\w+) ", text.split("For ", 1)[1], re.MULTILINE)) == sorted(
        VSN.commands
    )


@pytest.mark.parametrize("group", GROUPS)
def test_each_summary_is_a_whole_sentence_on_one_line_of_80_columns(group):
    text = help_of(group, 80)
    assert max(map(len, text.splitlines())) <= 80
    for name in GROUPS[group].commands:
        assert re.search(rf"^  {name}  +[A-Z].*[^.]\.$", text, re.MULTILINE), name


@pytest.mark.parametrize("group", GROUPS)
def test_a_narrow_terminal_loses_no_word(group):
    assert "".join(help_of(group, 60).split()) == "".join(help_of(group, 200).split())
