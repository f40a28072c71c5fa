"""A tenant's own files: which are packed, and which are refused."""

import errno
import os
import random
from pathlib import Path

import pytest

from controller.inputs.files import read_request
from controller.inputs.programs import read_program
from tests.support.folders import packed, refusal, write_folder

FILES = {
    "main.py": "print(1)\n",
    "lib/__init__.py": "",
    "lib/a.py": "A = 1\n",
    "données 1.json": "1",
}


@pytest.fixture
def folder(tmp_path):
    return write_folder(tmp_path / "app", FILES)


def test_a_request_names_a_folder(tmp_path, folder):
    example = (Path(__file__).parents[3] / "examples").glob("*.toml")
    text = next(text for path in sorted(example) if "\nprogram" in (text := path.read_text()))
    (tmp_path / "r.toml").write_text(text.replace("\nprogram", '\nprogram = "app/" #'))
    request = read_request(tmp_path / "r.toml")
    assert request == request.with_code(read_program(folder))


def test_only_names_and_contents_decide_the_bytes(tmp_path, folder):
    other = write_folder(tmp_path / "else where", dict(reversed(FILES.items())))
    write_folder(other, {"lib/__pycache__/a.cpython-311.pyc": "x", ".git/HEAD": "x"})
    for path in other.rglob("*"):
        path.chmod(0o700)
        os.utime(path, (0, 0))
    assert read_program(other) == read_program(folder)
    write_folder(other, {"lib/a.py": "A = 2\n"})
    assert read_program(other) != read_program(folder)


def test_what_might_be_missed_is_said(folder, caplog, capsys):
    quiet = [".git/HEAD", ".DS_Store", ".mypy_cache/x", "main.py~", "__pycache__/m.pyc"]
    said = [".env", "env/pyvenv.cfg", "old.pyc", "x-1-py3-none-any.whl", "lib/.key"]
    write_folder(folder, dict.fromkeys(quiet + said, "x"))
    os.mkfifo(folder / "pipe")
    assert set(packed(folder, "app")) == set(FILES)
    (message,) = caplog.messages
    named = [each.split()[0] for each in message.partition("program: ")[2].split(", ")]
    assert named == [".env", "env", "lib/.key", "old.pyc", "pipe", "x-1-py3-none-any.whl"]
    assert capsys.readouterr().out == ""


def test_links_are_followed(tmp_path, folder):
    (folder / "common").symlink_to(write_folder(tmp_path / "common", {"b.py": "B = 1"}))
    (folder / "again.py").symlink_to("lib/a.py")
    files = packed(folder, "app")
    assert (files["common/b.py"], files["again.py"]) == (b"B = 1", b"A = 1\n")


@pytest.mark.parametrize(
    ("target", "cause"),
    [("..", "a loop"), ("../..", "a loop"), ("link", "cannot follow"), ("gone", "cannot follow")],
)
def test_a_bad_link_is_named(folder, target, cause):
    (folder / "lib/link").symlink_to(target)
    assert f"lib/link: {cause}" in refusal(folder)


@pytest.mark.parametrize(("method", "name"), [("open", "a.py"), ("iterdir", "lib")])
def test_what_cannot_be_read_is_named(folder, monkeypatch, method, name):
    real = getattr(Path, method)

    def deny(path, *arguments, **options):  # modes would not stop root
        if path.name == name:
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(path, *arguments, **options)

    monkeypatch.setattr(Path, method, deny)
    assert f"{name}: cannot read it: Permission denied" in refusal(folder)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"lib/a.py": "A = 1\ndef (:\n"}, "lib/a.py: line 2: not valid Python"),
        ({"lib/a.py": "\n\nreturn\n"}, "lib/a.py: line 3: not valid Python"),
        ({"main.py": "# soon\n"}, "main.py: the program is empty"),
        ({"lib/fast.so.1": "x"}, "only pure Python: lib/fast.so.1"),
        ({"tool": b"\x7fELF"}, "only pure Python: tool"),
        ({"a\nb": "x"}, r"rename 'a\nb'"),
        ({"caf\udce9": "x"}, r"rename 'caf\udce9'"),
        ({"d/" * 60 + "x": "x"}, "nested more than 50 deep"),
    ],
)
def test_a_bad_file_is_named(folder, files, message):
    assert message in refusal(write_folder(folder, files))


def test_a_folder_needs_an_entry_point(tmp_path):
    message = refusal(write_folder(tmp_path, {"run.py": "print(1)"}))
    assert message.endswith("needs a __main__.py or a main.py at its top; it has 'run.py'")


def test_source_in_utf16_is_converted(folder):
    write_folder(folder, {"lib/a.py": "A = 'é'\n".encode("utf-16")})
    assert packed(folder, "app")["lib/a.py"].decode() == "A = 'é'\n"


def test_too_much_names_the_largest_parts(folder):
    noise = random.Random(0).randbytes
    write_folder(folder, {"data/a": noise(400_000), "data/b": noise(400_000), "m": noise(300_000)})
    assert "limit of 1,000,000; largest: data/ (800," in refusal(folder)
    write_folder(folder, {f"zeros/{n}": bytes(4_000_000) for n in range(4)})
    assert "limit of 16,000,000; largest: zeros/ (16,000,000), data/" in refusal(folder)
    write_folder(folder, {"zeros/0": bytes(4_000_001)})
    assert "limit of 4,000,000 bytes; largest: zeros/0 " in refusal(folder)
