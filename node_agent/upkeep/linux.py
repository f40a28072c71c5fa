"""Upkeep on a Linux board. What takes time or memory runs in a process of its own."""

import asyncio
import contextlib
import signal
import subprocess
import sys
import threading
from pathlib import Path

import node_agent
from node_agent import slots
from node_agent.config import Config
from node_agent.upkeep.manifest import KEY_FILE
from node_agent.upkeep.system import Installation, OnDone

_LOG_LINES = 100
_TIMEOUT_S = 900
_BUILD = (
    "import sys; sys.path.insert(0, sys.argv[1]); import node_agent.upkeep.build as b; b.main()"
)


class LinuxSystem:
    def __init__(self, config: Config, root: Path, *, is_service: bool) -> None:
        self._config, self._root, self._is_service = config, root, is_service
        self._loop = asyncio.get_running_loop()
        self._program = Path(node_agent.__file__).parents[1]  # a file, if it is a zipapp

    def reboot(self, on_done: OnDone) -> None:
        self._require_service("so it would not come back from a reboot")
        self._run(on_done, self._root / "bin/systemctl", "--no-block", "reboot")

    def read_log(self, on_done: OnDone) -> None:
        self._require_service("so its log is not in the journal")
        options = "--unit=vsn-agent", f"--lines={_LOG_LINES}", "--output=cat", "--no-pager"

        def on_read(has_succeeded: bool, lines: str) -> None:
            on_done(has_succeeded, lines or "the journal has no line of vsn-agent")

        self._run(on_read, self._root / "bin/journalctl", *options)

    def check(self, on_done: OnDone) -> None:
        agent = ("-IS", self._program) if self._program.is_file() else ("-m", "node_agent")
        self._run(on_done, sys.executable, *agent, "check", "--config", self._config_file())

    def installation(self) -> Installation:
        self._require_service("so nothing would start an update")
        if not self._program.is_file():
            raise OSError("its agent is not the file that `vsn deploy agent` writes")
        factory = self._config_file()
        key_file = factory.with_name(KEY_FILE)
        if slot := slots.running_slot():
            return Installation(
                slot.parent, slot.name, self._program, slot / slots.CONFIG, key_file
            )
        folder = self._config.board.programs.cache_dir / slots.FOLDER
        return Installation(folder, "", self._program, factory, key_file)

    def build(self, payload: Path, digest: str, target: Path, on_done: OnDone) -> None:
        self._run(on_done, sys.executable, "-ISc", _BUILD, self._program, payload, digest, target)

    def restart(self) -> None:
        signal.raise_signal(signal.SIGTERM)  # systemd starts it again

    def end_trial(self) -> None:
        signal.alarm(0)

    def _config_file(self) -> Path:
        if self._config.path is None:
            raise OSError("its agent was started without a configuration file")
        return self._config.path

    def _require_service(self, consequence: str) -> None:
        if not self._is_service:
            raise OSError(f"its agent is not run by systemd, {consequence}")

    def _run(self, on_done: OnDone, *command: str | Path) -> None:
        def wait() -> None:
            try:
                done = subprocess.run(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.STDOUT,
                    timeout=_TIMEOUT_S,
                )
                result = done.returncode == 0, done.stdout.decode(errors="replace")
            except (OSError, subprocess.TimeoutExpired) as error:
                result = False, str(error)
            with contextlib.suppress(RuntimeError):  # the agent has stopped meanwhile
                self._loop.call_soon_threadsafe(on_done, *result)

        threading.Thread(target=wait, daemon=True).start()
