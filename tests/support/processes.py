"""Real processes on loopback, ended with the test that started them."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from controller.client import Client
from tests.support.fork_server import PRELOADED, ForkServer

VSN = [sys.executable, "-m", "controller"]


def wait_for(condition, within_s=60):
    """Returns the first true value of `condition`."""
    started = time.monotonic()
    while not (value := condition()):
        waited_s = time.monotonic() - started
        assert waited_s < within_s, f"still false after {within_s} s: {condition}"
        time.sleep(min(0.02 + waited_s / 10, 0.2))  # asking a controller costs CPU at both ends
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def lacking(what):
    """A user's machine may lack a system program. CI may not."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def system_program(name):
    path = os.environ.get("PATH", "") + ":/usr/sbin:/usr/local/sbin"
    return shutil.which(name, path=path) or lacking(name)


class Launcher:
    """Starts processes: ours from a fork server where it can, and all others afresh.

    A fork cannot follow variables that act while Python starts, such as `PYTHONPATH` or `TZ`. So
    any change to the environment, but for our own `VSN_*`, gets a new interpreter.
    """

    def __init__(self):
        self._environment = None  # of the servers; without one, nothing is forked
        self._servers = {}

    @contextlib.contextmanager
    def forking(self):
        """For tests. Benchmarks measure a process's memory and start, and so go without."""
        self._environment = _foreign(os.environ)
        try:
            yield
        finally:
            self._environment = None
            while self._servers:
                self._servers.popitem()[1].close()

    def start(self, command, stdout_path, stderr_path, env):
        command, env = list(map(str, command)), os.environ | env
        is_ours = command[:2] == [sys.executable, "-m"] and command[2] in PRELOADED
        with stdout_path.open("w") as stdout, stderr_path.open("a") as stderr:
            if not (is_ours and _foreign(env) == _foreign(os.environ) == self._environment):
                stderr = stdout if stderr_path == stdout_path else stderr
                return subprocess.Popen(command, stdout=stdout, stderr=stderr, env=env)
        if command[2] not in self._servers:
            self._servers[command[2]] = ForkServer(command[2])
        return self._servers[command[2]].start(command, stdout_path, stderr_path, env)


def _foreign(env):
    return {name: value for name, value in env.items() if not name.startswith(("VSN_", "PYTEST_"))}


launcher = Launcher()


def vsn(*arguments, env=None):
    """Runs a command to its end. The result is that of `subprocess.run`, with output as text."""
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "stdout"), Path(folder, "stderr")
        process = launcher.start([*VSN, *arguments], *paths, env or {})
        try:
            code = process.wait(150)
        finally:
            process.kill()
            process.wait()
        return subprocess.CompletedProcess(process.args, code, *map(Path.read_text, paths))


class Process:
    def __init__(self, command, log_path, env):
        self.log_path = log_path
        self.client = None  # of a controller
        self.popen = launcher.start(command, log_path, log_path, env)

    def events(self, name=None):
        lines = self.log_path.read_text().split("\n")[:-1]
        entries = [json.loads(line) for line in lines if line.startswith("{")]
        return [entry for entry in entries if name in (None, entry.get("event"))]

    def wait_for_event(self, name):
        def found():
            assert self.popen.poll() is None, self.log_path.read_text()
            return self.events(name)

        return wait_for(found)[0]

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def stop(self):
        self.popen.terminate()
        try:
            return self.popen.wait(20)
        finally:
            self.kill()


class Processes:
    def __init__(self, folder):
        self.folder = folder
        self.started = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in reversed(self.started):
            process.stop()
            if process.client:
                process.client.__exit__()

    def start(self, *command, env=None):
        log_path = self.folder / f"process-{len(self.started)}.log"
        self.started.append(Process(command, log_path, env or {}))
        return self.started[-1]

    def controller(self, site, *options, env=None, command=VSN):
        """Returns once it serves, with `client`, `env` for `vsn`, and `broker_url` set on it."""
        state = self.folder / "state"
        arguments = ["--site", site, "--state", state, "--port", 0, "--broker-port", 0, *options]
        process = self.start(*command, "controller", *arguments, env=env)
        started = process.wait_for_event("controller.started")
        token = (state / "operator.token").read_text().strip()
        process.client = Client(started["url"], token)
        process.env = {"VSN_URL": started["url"], "VSN_TOKEN": token}
        process.broker_url = started["broker"]
        return process

    def nodes(self, site, broker_url, *options):
        return self.start(
            *VSN, "nodes", "simulate", "--site", site, "--broker", broker_url, *options
        )


class Mosquitto:
    def __init__(self, processes):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.process = None
        self._processes = processes

    def start(self):
        config = self._processes.folder / "mosquitto.conf"
        config.write_text(
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
        )
        self.process = self._processes.start(system_program("mosquitto"), "-c", config)
        wait_for(lambda: accepts(self.port))
