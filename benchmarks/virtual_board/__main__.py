"""Follows the deployment guide on two emulated ARM boards: a gateway and sink, and a radio node.

Four more stories take one board through the guide's opening section, through both ways down,
through the vision example, and through upkeep by radio.

Run `python -m benchmarks.virtual_board` on Debian 12, in a clone that has the test dependencies.
"""

import argparse
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from benchmarks.virtual_board import (
    install_checks,
    old_releases,
    one_board_checks,
    sleep_checks,
    upgrade_checks,
    upkeep_checks,
    vision_checks,
)
from benchmarks.virtual_board.host import CLONE, CheckError, find
from benchmarks.virtual_board.image import image_in
from benchmarks.virtual_board.lone_node import LoneNode, booted_node
from benchmarks.virtual_board.one_board import OneBoard, booted_board
from benchmarks.virtual_board.radio_node import RadioNode, booted_radio_node
from benchmarks.virtual_board.site import Site, booted_site
from controller.errors import VsnError
from deploy.installer.machine import InstallError

_STORIES = ("one-board", "install", "upgrade", "upgrade-0.1", "sleep", "vision", "upkeep")
_PACKAGES = {
    "qemu-system-arm": "qemu-system-arm",
    "ansible-playbook": "ansible-core",
    "ssh": "openssh-client",
    "mke2fs": "e2fsprogs",
    **{name: name for name in ("cpio", "fakeroot", "git", "mosquitto")},
}
_FAILURES = (CheckError, VsnError, InstallError, subprocess.TimeoutExpired)
_Setting = TypeVar("_Setting", Site, LoneNode, OneBoard, RadioNode)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.virtual_board", description=__doc__)
    parser.add_argument("--only", choices=_STORIES, help="each starts from new boards")
    parser.add_argument(
        "--folder",
        type=Path,
        default=CLONE / "build/virtual-board",
        help="for the downloads, the image and the logs (default: build/virtual-board)",
    )
    arguments = parser.parse_args()
    if missing := [package for program, package in _PACKAGES.items() if not find(program)]:
        sys.exit(f"error: this needs `apt install {' '.join(missing)}`")
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    folder, failures = arguments.folder.absolute(), 0
    try:
        image = image_in(folder)
        for story in [arguments.only] if arguments.only else _STORIES:
            print(f"{story}: booting; the logs are in {folder / f'run-{story}'}", flush=True)
            failures += _tell(story, image, folder / f"run-{story}")
    except _FAILURES as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
    print(f"{failures} failed or not run" if failures else "all passed")
    sys.exit(1 if failures else 0)


def _tell(story: str, image: Path, folder: Path) -> int:
    new, kept = image / "card", image / old_releases.CARD_OF_0_1
    if story == "one-board":
        with booted_board(new, folder) as board:
            return _judge(board, one_board_checks.CHECKS)
    if story == "sleep":
        with booted_node(new, folder) as node:
            return _judge(node, sleep_checks.CHECKS)
    if story == "vision":
        with booted_node(new, folder, has_camera=True) as node:
            return _judge(node, vision_checks.CHECKS)
    if story == "upkeep":
        with booted_radio_node(new, folder) as radio_node:
            return _judge(radio_node, upkeep_checks.CHECKS)
    gateway = kept if story == "upgrade-0.1" and kept.exists() else new
    upgrades = {"upgrade": upgrade_checks.FROM_0_2, "upgrade-0.1": upgrade_checks.FROM_0_1}
    with booted_site((gateway, new), folder) as site:
        return _judge(site, upgrades.get(story, install_checks.CHECKS))


def _judge(site: _Setting, checks: Sequence[Callable[[_Setting], str]]) -> int:
    """Returns how many did not pass. Without the first, which installs, no other can run."""
    verdicts: list[str] = []
    for check in checks:
        started, verdict, remark = time.monotonic(), "not run", ""
        try:
            if verdicts[:1] != ["FAILED"]:
                verdict, remark = "passed", check(site)
        except _FAILURES as error:
            verdict, remark = "FAILED", str(error)
        verdicts.append(verdict)
        title = check.__name__.replace("_", " ") + (remark and f" ({remark})")
        print(f"{verdict:8}{time.monotonic() - started:5.0f} s  {title}", flush=True)
        for board in site.boards if verdict == "FAILED" else ():
            with suppress(*_FAILURES):
                (site.folder / f"{board.name}.journal").write_text(board.sh("journalctl"))
    return len(verdicts) - verdicts.count("passed")


if __name__ == "__main__":
    main()
