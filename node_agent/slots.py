"""The boot stage: it chooses which agent runs, as a bootloader does.

The agent and configuration that were installed by cable are the *factory* pair, which no update
can write to. An update goes into one of two slots, and the factory agent starts it from here. So
going back needs nothing from the update. It gets a few starts, which are counted before each one,
and a kernel alarm that outlives `exec` ends each start unless the update is confirmed.

A factory agent may be years older than the one in a slot. Never change the meaning of the state
file, of `VARIABLE` or of the alarm.
"""

import argparse
import contextlib
import hashlib
import json
import os
import signal
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

from node_agent.durable import write_durably

DEFAULT_CONFIG = Path("/etc/vsn-agent/agent.toml")
DEFAULT_CACHE = Path("/var/lib/vsn-agent/programs")
FOLDER = "updates"  # in the cache's folder
PROGRAM, CONFIG, STATE = "vsn-agent", "agent.toml", "state.json"
VARIABLE = "VSN_AGENT_SLOT"  # the folder of the slot that runs


class State(NamedTuple):
    factory: str = ""  # the fingerprint of that pair; a new installation by cable voids the rest
    good: str = ""  # the slot that was last confirmed
    good_fingerprint: str = ""
    trial: str = ""  # the slot of an update that is not confirmed
    trial_fingerprint: str = ""
    starts_left: int = 0
    trial_s: int = 0  # for each start
    job: int = 0  # that installed it
    serial: int = 0  # of its manifest

    def is_trying(self, slot: str) -> bool:
        return bool(slot) and slot == self.trial


def running_slot() -> Path | None:
    return Path(folder) if (folder := os.environ.get(VARIABLE)) else None


def hand_over() -> None:
    """Replace this process with the agent of a slot, if one is to run."""
    parser = argparse.ArgumentParser("vsn-agent", add_help=False)
    parser.add_argument("--config", type=Path, default=DEFAULT_CONFIG)
    parser.add_argument("--node")
    given, rest = parser.parse_known_args()
    if running_slot() or given.node:
        return
    is_start = {"check", "--version", "--help", "-h"}.isdisjoint(rest)
    try:
        cache = cache_dir(given.config.read_text("utf-8-sig"))
    except (OSError, ValueError):
        return  # the agent says what is wrong with its configuration
    folder = given.config.absolute().parent / cache / FOLDER
    slot, alarm_s = choose(folder, Path(sys.argv[0]), given.config, is_start=is_start)
    if slot:
        os.environ[VARIABLE] = str(slot)
        signal.alarm(alarm_s)
        os.execv(sys.executable, [sys.executable, "-IS", str(slot / PROGRAM), *sys.argv[1:]])


def cache_dir(config: str) -> Path:
    """As the text of a configuration gives it. The rest of the text is not checked."""
    try:
        return Path(tomllib.loads(config)["programs"]["cache_dir"])
    except (ValueError, TypeError, KeyError):
        return DEFAULT_CACHE


def choose(folder: Path, program: Path, config: Path, *, is_start: bool) -> tuple[Path | None, int]:
    """Returns the slot to run, or None for the factory pair, and the seconds for its alarm."""
    state = read_state(folder)
    if not state.factory or state.factory != fingerprint(program, config):
        return None, 0
    if state.starts_left > 0 and _is_intact(folder / state.trial, state.trial_fingerprint):
        if not is_start:
            return folder / state.trial, 0
        try:
            write_state(folder, state._replace(starts_left=state.starts_left - 1))
            return folder / state.trial, state.trial_s
        except OSError as error:
            _warn(f"a start of the update cannot be counted, so it is not tried: {error}")
    if state.good and _is_intact(folder / state.good, state.good_fingerprint):
        return folder / state.good, 0
    return None, 0


def is_on_trial() -> bool:
    slot = running_slot()
    return slot is not None and read_state(slot.parent).is_trying(slot.name)


def why_unused(folder: Path, program: Path, config: Path) -> str:
    """Why the factory pair runs although an update was confirmed, if that is so.

    An update that a new installation has voided is forgotten, so that it is reported once.
    """
    if running_slot() or not (state := read_state(folder)).good:
        return ""
    if state.factory == fingerprint(program, config):
        return "its files are damaged; send the update again"
    with contextlib.suppress(OSError):
        write_state(folder, State())
    return "the installed agent or its configuration has been changed since"


def fingerprint(program: Path, config: Path) -> str:
    """A hash of an agent and its configuration. Empty if one cannot be read."""
    try:
        with program.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256")
        digest.update(config.read_bytes())
    except OSError:
        return ""
    return digest.hexdigest()


def read_state(folder: Path) -> State:
    try:
        found = json.loads((folder / STATE).read_bytes())
        return State(*(type(usual)(found[key]) for key, usual in State()._asdict().items()))
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return State()
    except (OSError, ValueError, TypeError, KeyError) as error:
        _warn(f"{folder / STATE} is damaged, so no update is used: {error!r}")
        return State()


def write_state(folder: Path, state: State) -> None:
    write_durably(folder / STATE, json.dumps(state._asdict()).encode())


def _is_intact(slot: Path, expected: str) -> bool:
    if not (is_intact := fingerprint(slot / PROGRAM, slot / CONFIG) == expected):
        _warn(f"the update in {slot} is damaged, and is not used")
    return is_intact


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr, flush=True)
