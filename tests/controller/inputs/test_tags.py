"""The tags that `vsn site import` gives nodes, and that `vsn site check` counts."""

import io
import json
from datetime import date

import openpyxl
import pytest
from typer.testing import CliRunner

from controller.cli.site import app
from controller.errors import InputError
from tests.support.sheets import imported

INVENTORY = "id,x,y,Floor,Room,Mount type,Outdoor\na,0,0,0,Lab,pole,yes\nb,9,0,1,Lab,,no"


def tags(folder, content, **hints):
    """The tags of each node, and the warnings."""
    nodes, warnings = imported(folder, content, **hints)
    return [node.get("tags", []) for node in nodes.values()], warnings


def column(heading, first, second=""):
    return f'id,x,y,{heading}\na,0,0,"{first}"\nb,9,0,"{second}"'


def workbook(*rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    ("heading", "cell", "expected"),
    [
        ("Tags", "indoor, lit;floor=2 | indoor", ["indoor", "lit", "floor=2"]),
        ("labels", "['indoor', 'lit']", ["indoor", "lit"]),
        ("Tag 2", "1,0", ["1", "0"]),
        ("Tags", "none", []),
        ("FLOOR", "1", ["floor=1"]),
        ("Floor no.", "2.0", ["floor=2"]),
        ("Level", "\u22121", ["level=-1"]),
        ("Room #", "2.10", ["room=2.10"]),
        ("room_number", "007", ["room=007"]),
        ("Building name", "Mill, east", ["building=Mill, east"]),
        ("Étage", "n/a", []),
        ("Wing", "X", ["wing=X"]),
        ("Zone", "A; B", ["zone=A", "zone=B"]),
    ],
)
def test_a_known_heading_gives_tags(tmp_path, heading, cell, expected):
    assert tags(tmp_path, column(heading, cell)) == ([expected, []], "")


@pytest.mark.parametrize("heading", ["Level (m)", "Level %", "Area m2", "Floor height", "Owner"])
def test_another_column_is_left_out_with_advice(tmp_path, heading):
    found, warnings = tags(tmp_path, column(heading, 3))
    assert found == [[], []]
    assert f"left out {heading!r}; --columns tags=COLUMN makes tags" in warnings


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        (None, ["floor=0", "room=Lab"]),
        ("tags=mount type,tags=7", ["floor=0", "room=Lab", "mount_type=pole", "outdoor"]),
        ("tags=-Room", ["floor=0"]),
        ("tags=-", []),
        ("tags=-,tags=Room", ["room=Lab"]),
        ("z=Floor", ["room=Lab"]),
        ("z=Floor,tags=Floor", ["floor=0", "room=Lab"]),
    ],
)
def test_columns_are_added_and_left_out(tmp_path, columns, expected):
    (first, second), _ = tags(tmp_path, INVENTORY, columns=columns)
    assert first == expected
    assert "outdoor" not in second


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("tags=Flor", "no column 'flor'; did you mean 'floor'"),
        ("tags=-Rom", "no column 'rom'"),
        ("tags=", "cannot use 'tags='"),
        ("tags=Room,tags=-5", "both given for tags and left out"),
    ],
)
def test_a_wrong_option_is_refused(tmp_path, columns, message):
    with pytest.raises(InputError, match=message):
        imported(tmp_path, INVENTORY, columns=columns)


@pytest.mark.parametrize("heading", ["Room", "Tag"])
def test_a_column_that_gives_the_ids_still_does(tmp_path, heading):
    nodes, _ = imported(tmp_path, f"x,y,{heading}\n0,0,a\n9,0,b")
    assert nodes == {"a": {"x": 0, "y": 0}, "b": {"x": 9, "y": 0, "sink": True}}


def test_without_a_header_a_column_of_tags_is_no_height(tmp_path):
    nodes, _ = imported(tmp_path, "a 0 0 1\nb 9 0 2", columns="tags=4")
    assert nodes["a"] == {"x": 0, "y": 0, "tags": ["1"]}


@pytest.mark.parametrize(
    ("content", "expected", "warning"),
    [
        (
            column("Room", "A/1", "A/1"),
            ["room=A_1"],
            "not allowed as a tag, and becomes 'room=A_1'",
        ),
        (column("Room", "r" * 60), [], "which must have 1 to 64 characters"),
        (column("Room", "Lab", "lab"), ["room=Lab"], "are two tags, as case counts"),
        (column("Tags", "dry lit"), ["dry lit"], "is read as one tag"),
        ([{"id": "b", "x": 0, "y": 0, "tags": [{}]}], [], "neither a value nor a list of names"),
        (workbook(["id", "x", "y", "Room"], ["b", 0, 0, date(2027, 1, 2)]), [], "is a date"),
        (workbook(["id", "x", "y", "Room"], ["b", 0, 0, "=B2"]), [], "has no saved value"),
    ],
    ids=["slash", "long", "case", "space", "nested", "date", "formula"],
)
def test_a_doubtful_value_gets_one_warning(tmp_path, content, expected, warning):
    found, warnings = tags(tmp_path, content)
    assert found[0] == expected
    assert warnings.count(warning) == 1


def test_a_named_column_must_be_readable(tmp_path):
    book = workbook(["id", "x", "y", "Rack"], ["b", 0, 0, "=B2"])
    with pytest.raises(InputError, match="line 2: 'Rack': the formula"):
        imported(tmp_path, book, columns="tags=Rack")


KEYS = {"id": "b", "floor": 2.0, "tags": ["dry"]}
POINT = {"type": "Point", "coordinates": [4, 45]}


@pytest.mark.parametrize(
    "content",
    [
        [{"x": 0, "y": 0} | KEYS],
        {"b": {"location": {"x": 0, "y": 0, "floor": 2}, "tags": "dry"}},
        {"b": {"x": 0, "y": 0, "tags": {"floor": "2", "dry": True}}},
        {"features": [{"type": "Feature", "geometry": POINT, "properties": KEYS}]},
        workbook(["id", "x", "y", "Floor", "Tags"], ["b", 0, 0, 2.0, "dry"]),
    ],
    ids=["list", "nested", "object", "GeoJSON", "workbook"],
)
def test_every_format_gives_the_same_tags(tmp_path, content):
    assert tags(tmp_path, content) == ([["floor=2", "dry"]], "")


def test_check_counts_the_tags_that_import_wrote(tmp_path):
    def site(*arguments):
        result = CliRunner().invoke(app, ["site", *map(str, arguments)], catch_exceptions=False)
        return result.stdout

    rows = (f"n{n},{10 * n},0,{n % 2},{n + 8},x" for n in range(7))
    sheet, file = tmp_path / "nodes.csv", tmp_path / "site.toml"
    sheet.write_text("\n".join(["id,x,y,Floor,Rack,Dry", *rows]))
    options = ["--sink", "n0", "--columns", "tags=Rack", "--columns", "tags=Dry"]
    file.write_text(site("import", sheet, *options))
    assert (
        "  dry (7)\n"
        "  floor=0 (4), floor=1 (3)\n"
        "  rack=8 (1), rack=9 (1), rack=10 (1), rack=11 (1), rack=12 (1) and 2 more\n"
        "  `vsn site check --json` has all 10\n"
    ) in site("check", file)
    counts = json.loads(site("check", file, "--json"))["tags"]
    assert (len(counts), counts["floor=1"]) == (10, 3)
