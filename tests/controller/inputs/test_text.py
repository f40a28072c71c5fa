import re

import pytest
import structlog

from controller.errors import InputError
from controller.inputs.files import read_request, read_site, read_workload
from controller.inputs.text import decode, parse_toml, read_text
from node_agent.config import read_config
from node_agent.toml_text import ConfigError

SINK = '[[nodes]]\nid = "s"\nx = 0\ny = 0\nsink = true\n'


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Łódź", "cp1250"), ("Датчик", "cp1251"), ("Šťáva", "cp1250"), ("センサー", "cp932")],
)
def test_another_code_page_is_refused_until_it_is_named(tmp_path, monkeypatch, name, encoding):
    path = tmp_path / "site.toml"
    path.write_text(f'\nname = "{name}"\n{SINK}', encoding)
    with pytest.raises(InputError, match=r"line 2: neither UTF-8 nor Windows-1252; .*VSN_ENCODING"):
        read_site(path)
    monkeypatch.setenv("VSN_ENCODING", encoding)
    assert read_site(path).name == name
    path.write_text(name, "utf-8")
    assert read_text(path) == name


def test_an_assumed_code_page_shows_what_it_made_of_the_text(events):
    assert decode("a\rb = Küche, 3 m²".encode("cp1252"), "f") == "a\nb = Küche, 3 m²"
    assert [(event["line"], event["read_as"]) for event in events] == [(2, "Küche")]


@pytest.mark.parametrize(
    ("data", "code_page", "message"),
    [
        (b"\xc3\xa9\n\xe9", None, "line 2: not UTF-8, though other parts are"),
        (b"\xef\xbb\xbfa\n\xe9", None, "line 2: not text"),
        ("a\nb".encode("utf-16")[:-1], None, "line 2: not text"),
        (b"ab\n\0", None, "line 2: not text"),
        (b"PK\3\4", None, "a workbook"),
        (b"\n\x81", "cp1250", "line 2: not cp1250"),
        (b"\xe9", "hex", "unknown encoding 'hex'"),
    ],
)
def test_bytes_that_are_no_text_are_refused(data, code_page, message):
    with pytest.raises(InputError, match=message):
        decode(data, "f", code_page)


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (read_site, f'name = "表A"\n{SINK}'),
        (read_request, '{"points": [[1, 2]], "duration": "1h", "id": "表"}'),
        (read_workload, '{"arrival_s": 0, "points": [[1, 2]], "duration": "1h", "id": "ソA"}'),
    ],
)
def test_half_a_character_that_breaks_the_syntax_is_blamed(tmp_path, monkeypatch, read, text):
    (path := tmp_path / "input").write_text(text, "cp932")
    with pytest.raises(InputError, match=r"likely cause is the file's encoding.*ENCODING=cp932"):
        read(path)
    monkeypatch.setenv("VSN_ENCODING", "cp932")
    assert read(path)


@pytest.mark.parametrize(("line", "is_blamed"), [('z = "é"', True), ("z = true # é", False)])
def test_an_assumed_code_page_is_blamed_only_for_what_it_touched(tmp_path, line, is_blamed):
    (path := tmp_path / "é.toml").write_text(SINK + line, "cp1252")
    with pytest.raises(InputError) as raised:
        read_site(path)
    assert ("Windows-1252" in str(raised.value)) == is_blamed


def test_a_library_call_warns_through_logging_and_not_on_standard_output(
    tmp_path, monkeypatch, capsys, caplog
):
    monkeypatch.setattr(structlog, "is_configured", lambda: False)
    (tmp_path / "links.csv").write_text("src,dst,pdr\ns,a,1\ns,stranger,1")
    other = '[[nodes]]\nid = "a"\nx = 1\ny = 1\n[radio]\nlinks = "links.csv" # é'
    (tmp_path / "site.toml").write_text(SINK + other, "cp1252")
    read_site(tmp_path / "site.toml")
    assert capsys.readouterr().out == ""
    for event in "input.encoding_assumed", "links.unknown_ids", "links.one_way":
        assert event in caplog.text


def test_joined_files_lose_their_byte_order_marks():
    assert decode("a\r\n".encode("utf-8-sig") * 2 + b"\x1a", "f") == "a\na\n"


TOML = """# [not] = "a key"
text = '''
[nodes] # '' '''
"a.b".c = 1979-05-27 07:32:00
list = [ # one, two
  { id = "]\\"", x = [] }, "",
  { id = 2, x = [1,
    2] },
]
[[nodes]]
[[ nodes ]]
  x = 1
[nodes.own]
y = 2
"""


@pytest.mark.parametrize(
    ("path", "line"),
    [
        (["a.b", "c"], 4),
        (["list", 1], 6),
        (["list", 2, "x", 1], 8),
        (["nodes", 0, "absent"], 10),
        (["nodes", 1, "x"], 12),
        (["nodes", 1, "own", "y"], 14),
    ],
)
def test_a_toml_value_knows_its_line(path, line):
    assert parse_toml(TOML, "f").at_line(path) == f" (at line {line})"


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_site, SINK + "z = true", "got True (at line 6)"),
        (read_site, SINK + SINK, "entries 1 and 2 (at line 7)"),
        (read_request, 'points = [[1, 2]]\nduration = "soon"', "(at line 2)"),
        (read_config, 'node = "é"\r[broker]\rulr = 1', "did you mean 'url'? (at line 3)"),
        (read_site, "a." * 100_000 + "a = 1", "line 1: nested too deeply"),
        (read_config, "node = 'a'\nheartbeat_s = 0x" + "f" * 5000, "line 2: too long a number"),
        (read_site, " " * 5_000_001, "larger than the limit of 5,000,000 bytes"),
        (read_request, '{"id": ' + "9" * 5000 + "}", "too many digits"),
        (read_request, '{"\\ud800": 1}', "input: "),
        (read_site, "nodes = [" + "1," * 300_000, "more than 250,000 values"),
        (read_request, '{"points": [' + "1," * 99_999 + "1]}", "100,000 entries are too many"),
        (read_workload, "[" * 100_000, "line 1: nested too deeply"),
        (read_workload, "[" * 1_000_001, "line 1: longer than"),
    ],
    ids=lambda value: ascii(getattr(value, "__name__", value))[:20],
)
def test_a_mistake_is_placed_and_excess_is_refused(tmp_path, read, text, message):
    (tmp_path / "input").write_text(text, "utf-8")
    with pytest.raises((InputError, ConfigError), match=re.escape(message)):
        read(tmp_path / "input")
