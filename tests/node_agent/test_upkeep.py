"""The parts of an update, and the boot stage in a real process."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hypothesis import given, settings
from hypothesis import strategies as st

from node_agent import durable, slots
from node_agent.upkeep import delta, image
from node_agent.upkeep.ed25519 import is_signed

LINES = st.lists(st.sampled_from([b"\n", b"a" * 40 + b"\n", b"b" * 300 + b"\n", b"c", b"\r\0"]))
BOOT = b"from node_agent.slots import hand_over\nhand_over()\n"


@settings(max_examples=25)
@given(st.binary(min_size=32, max_size=32), st.binary(), st.integers(0, 511))
def test_openssl_takes_what_cryptography_signs_and_nothing_else(seed, message, bit):
    key = Ed25519PrivateKey.from_private_bytes(seed)
    public, signature = key.public_key().public_bytes_raw(), key.sign(message)
    assert is_signed(public, signature, message)
    assert not is_signed(public, signature, message + b"!")
    assert not is_signed(public, signature[:-1], message)
    assert not is_signed(public, (int.from_bytes(signature) ^ 1 << bit).to_bytes(64), message)


def test_a_key_of_the_wrong_size_is_an_error():
    with pytest.raises(OSError, match="Ed25519"):
        is_signed(b"short", bytes(64), b"")


@settings(max_examples=40)
@given(LINES.map(b"".join), LINES.map(b"".join))
def test_a_difference_gives_the_new_image(old, new):
    assert delta.apply(old, delta.make(old, new)) == new


def test_an_image_keeps_names_and_contents():
    files = {"a b/c.py": b"1 2\n", "empty": b"", "z": b"no end"}
    assert image.unpack(image.pack(files | {"a b/c.pyc": b"left out"})) == files


@pytest.fixture
def start(tmp_path):
    """Starts a factory agent, which has an update with this `main` on trial."""

    def write(folder, main):
        folder.mkdir(parents=True, exist_ok=True)
        files = {"__main__.py": BOOT + main, "node_agent/__init__.py": b""}
        for path in (Path(module.__file__) for module in (slots, durable)):
            files[f"node_agent/{path.name}"] = path.read_bytes()
        (folder / slots.PROGRAM).write_bytes(image.zipapp(files, {}))
        (folder / slots.CONFIG).write_text('programs.cache_dir = "cache"')
        return slots.fingerprint(folder / slots.PROGRAM, folder / slots.CONFIG)

    def start(main, command="run"):
        if not (folder := tmp_path / "cache" / slots.FOLDER).exists():
            factory, trial = write(tmp_path, b"print('factory')"), write(folder / "a", main)
            slots.write_state(folder, slots.State(factory, "", "", "a", trial, 1, trial_s=1))
        own = tmp_path / slots.PROGRAM, command, "--config", tmp_path / slots.CONFIG
        return subprocess.run([sys.executable, "-IS", *own], capture_output=True, text=True)

    return start


@pytest.mark.parametrize(
    ("main", "code"),
    [(b"import missing", 1), (b"import signal; signal.pause()", -signal.SIGALRM)],
    ids=["crashes", "hangs"],
)
def test_the_boot_stage_goes_back_with_no_help_from_the_update(start, main, code):
    assert start(main).returncode == code
    assert start(main).stdout == "factory\n"


def test_a_check_uses_up_no_start(start):
    said = [start(b"print('new')", command).stdout for command in ("check", "run", "run")]
    assert said == ["new\n", "new\n", "factory\n"]


def test_a_damaged_state_gives_the_factory_agent_and_a_warning(start, tmp_path):
    start(b"", "check")
    (tmp_path / "cache" / slots.FOLDER / slots.STATE).write_text(json.dumps([]))
    assert (start(b"").stdout, "damaged" in start(b"").stderr) == ("factory\n", True)
