"""A folder's requirements.txt, through the real pip and wheels made here."""

import hashlib
import shutil
import socket

import pytest

from controller.inputs.programs import read_program
from tests.support.folders import (
    ARM,
    LOCAL,
    forget_pip_settings,
    packed,
    refusal,
    write_folder,
    write_wheel,
)

ALPHA = "wheels/alpha-1.0-py3-none-any.whl"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    forget_pip_settings(monkeypatch)
    write_wheel(tmp_path / "my app/wheels", "alpha", needs=["beta; extra == 'more'"])
    write_wheel(tmp_path / "my app/wheels", "beta")
    return write_folder(tmp_path / "my app", {"main.py": "print(1)"})


def needing(folder, lines):
    return write_folder(folder, {"requirements.txt": LOCAL + lines})


def packages(folder):
    return {name.split(".dist-info")[0] for name in packed(folder, "packages") if "-info/" in name}


def test_however_it_is_asked_for_the_bytes_are_the_same(tmp_path, folder, caplog, capsys):
    expected = read_program(needing(folder, "alpha==1.0"))
    moved = shutil.move(folder, tmp_path / "moved é")
    digest = hashlib.sha256((moved / ALPHA).read_bytes()).hexdigest()
    for text in [
        f"# é\n{LOCAL}Alpha == 1.0  # why\n".replace("\n", "\r\n").encode("utf-16"),
        f"{LOCAL}alpha==1.0 \\\n  --hash=sha256:{digest}\n".encode("utf-8-sig"),
        f"{LOCAL}./{ALPHA}; os_name == 'posix'".replace("/", "\\"),
        f"# café\n{LOCAL}alpha==1.0".encode("cp1252"),
        f"{LOCAL}alpha @ file:{ALPHA}",
    ]:
        assert read_program(write_folder(moved, {"requirements.txt": text})) == expected
    assert (caplog.messages, capsys.readouterr().out) == ([], "")


def test_wheels_are_packed_once_and_without_an_installer_s_traces(folder):
    dropped = ["gamma-1.0.data/scripts/run", "gamma/__pycache__/x.pyc"]
    dropped += [f"gamma-1.0.dist-info/{name}" for name in ("INSTALLER", "direct_url.json")]
    files = dict.fromkeys([*dropped, "gamma-1.0.data/purelib/extra.py"], "")
    write_wheel(folder / "wheels", "gamma", files=files)
    assert set(packed(needing(folder, "gamma"), "app")) == {"main.py"}
    info = {f"gamma-1.0.dist-info/{name}" for name in ("METADATA", "RECORD", "WHEEL")}
    assert set(packed(folder, "packages")) == {"gamma/__init__.py", "extra.py", *info}


def test_an_unpinned_package_is_named(folder, caplog, capfd):
    assert packages(needing(folder, f"{ALPHA}[more]")) == {"alpha-1.0", "beta-1.0"}
    (message,) = caplog.messages
    assert message.endswith("from one submission to the next; add beta==1.0")
    assert capfd.readouterr() == ("", "")


def test_other_lists_are_read(folder, caplog):
    write_wheel(folder / "wheels", "beta", "2.0")
    write_folder(folder, {"more/base.txt": "beta\n-c pins.txt", "more/pins.txt": "beta==1.0"})
    assert packages(needing(folder, "-r more/base.txt")) == {"beta-1.0"}
    assert caplog.messages == []


def test_markers_are_judged_for_the_nodes(folder):
    needs = ["beta; platform_machine == 'armv7l'", "absent; platform_machine != 'armv7l'"]
    write_wheel(folder / "wheels", "gamma", needs=needs)
    lines = "gamma; python_full_version == '3.11.2'\nabsent; sys_platform == 'win32'"
    assert packages(needing(folder, lines)) == {"gamma-1.0", "beta-1.0"}


def test_a_pure_wheel_is_taken_over_a_compiled_one(folder, monkeypatch):
    monkeypatch.setenv("PIP_NO_DEPS", "1")
    for tag in (ARM, "cp311-cp311-linux_x86_64"):
        write_wheel(folder / "wheels", "beta", tag=tag)
    assert b"py3-none-any" in packed(needing(folder, "alpha[more]"), "packages")["beta/__init__.py"]


def test_falling_back_on_an_old_release_is_said(folder, caplog):
    write_wheel(folder / "wheels", "fast", tag=ARM)
    write_wheel(folder / "wheels", "alpha", "2.0", needs=["fast"])
    assert packages(needing(folder, "alpha")) == {"alpha-1.0"}
    assert "took alpha==1.0, as newer releases need compiled code" in caplog.text


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (f"wheels/fast-1.0-{ARM}.whl", f"fast-1.0-{ARM}.whl is compiled; to take it from the"),
        ("user", ": fast>=3, which user needs, matches no release"),
        ("liar", "liar 1.0: holds compiled code, and nodes take only pure Python: liar/_c.so"),
        ("alhpa", "alhpa was not found; check its spelling"),
        ("alpha==2", "alpha==2 matches no release; the newest are 0.5, 1.0"),
        ("old-style", "old-style is published only as source"),
        ("modern", "Python"),
        ("alpha==1.0\npicky", "conflict: the list needs alpha==1.0; picky needs alpha<1"),
        ("alpha=1.0", "line 3: 'alpha=1.0' is not a requirement"),
        ("-e .", "line 3: -e .: only wheels are packed"),
        ("--no-binary :all:", "only wheels are packed"),
        ("wheels/old-style-1.0.tar.gz", "only wheels are packed"),
        ("gone-1-py3-none-any.whl", "line 3: gone-1-py3-none-any.whl: no such file"),
        ("--user", "the option --user is not supported"),
        ("broken", "broken"),
    ],
)
def test_each_cause_of_a_refusal_is_told_apart(folder, lines, message):
    wheels = folder / "wheels"
    write_folder(wheels, dict.fromkeys(["old-style-1.0.tar.gz", "fast-1.0.tar.gz"], "x"))
    write_folder(wheels, {"broken-1.0-py3-none-any.whl": "x"})
    write_wheel(wheels, "fast", tag=ARM)
    write_wheel(wheels, "user", needs=["fast>=3"])
    write_wheel(wheels, "user", "2.0", needs=["fast>=3"])
    write_wheel(wheels, "liar", files={"liar/_c.so": "x"})
    write_wheel(wheels, "modern", python=">=3.12")
    write_wheel(wheels, "picky", needs=["alpha<1"])
    write_wheel(wheels, "alpha", "0.5")
    assert message in refusal(needing(folder, lines))


def test_an_index_that_does_not_answer_is_no_misspelling(folder):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        text = f"--index-url http://127.0.0.1:{deaf.getsockname()[1]}/simple\nalpha"
        message = refusal(write_folder(folder, {"requirements.txt": text}))
    assert "alpha could not be looked up at" in message
    assert "(Connection refused); check the network" in message


def test_a_source_that_a_wheel_asks_for_is_not_built(tmp_path, folder):
    setup = f"open({str(tmp_path / 'ran')!r}, 'w')"
    source = write_folder(tmp_path / "helper", {"setup.py": setup})
    write_wheel(folder / "wheels", "gamma", needs=[f"helper @ {source.as_uri()}"])
    assert "helper (from gamma) would have to be built" in refusal(needing(folder, "gamma"))
    assert not (tmp_path / "ran").exists()
