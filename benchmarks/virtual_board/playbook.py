"""Runs of the shipped playbook on emulated boards, each with a log of its own."""

import contextlib
import os
import shlex
import signal
import subprocess
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from benchmarks.virtual_board.board import Board
from benchmarks.virtual_board.host import CLONE, PATIENCE_S, require, until

_PLAYBOOK_S = 4 * PATIENCE_S


class Playbook:
    def __init__(self, folder: Path, build: Path, boards: Sequence[Board], *options: str) -> None:
        self._folder, self._options, self._runs = folder, options, 0
        lines = [
            f"{board.name} vsn_node={board.name} ansible_host=127.0.0.1 ansible_port={board.port} "
            f"ansible_ssh_args={shlex.quote(shlex.join(board.ssh_options))}"
            for board in boards
        ]
        shipped = (CLONE / "deploy/ansible/inventory.ini").read_text()
        shared = shipped[shipped.index("[all:vars]") :] + f"vsn_build={build}"
        inventory = ["[gateways]", "gateway", "[nodes]", *lines, shared]
        (folder / "inventory.ini").write_text("\n".join(inventory) + "\n")

    def run(self, source: Path = CLONE) -> str:
        """Step 4 of the guide, by the release in `source`. Returns the playbook's output."""
        with self._started(source) as (process, log):
            code = process.wait(_PLAYBOOK_S)
        require(code == 0, f"the playbook failed; see {log}")
        return log.read_text()

    def run_in_vain(self, *causes: str) -> None:
        with self._started() as (process, log):
            code = process.wait(_PLAYBOOK_S)
        is_clear = all(cause in log.read_text() for cause in causes)
        require(code and is_clear, f"the playbook should fail, and say {causes}; see {log}")

    def interrupt(self, when: Callable[[], object]) -> None:
        with self._started() as (process, log):
            until("the moment", lambda: process.poll() is not None or when(), _PLAYBOOK_S)
            require(process.poll() is None, f"the playbook ended too soon; see {log}")

    @contextlib.contextmanager
    def _started(self, source: Path = CLONE) -> Iterator[tuple["subprocess.Popen[bytes]", Path]]:
        self._runs += 1
        log = self._folder / f"playbook-{self._runs}.log"
        command = ["ansible-playbook", "-v", "-i", str(self._folder / "inventory.ini")]
        settings = {"ANSIBLE_HOME": str(self._folder / "ansible"), "ANSIBLE_TIMEOUT": "300"}
        with log.open("w") as output:
            process = subprocess.Popen(
                [*command, *self._options, "deploy/ansible/playbook.yml"],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd=source,
                env=os.environ | settings | {"LC_ALL": "C.UTF-8"},
                start_new_session=True,
            )
        try:
            yield process, log
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
