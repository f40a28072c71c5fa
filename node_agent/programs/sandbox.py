"""Probes this machine's sandbox features, and builds the command that runs a program."""

import contextlib
import grp
import json
import pkgutil
import pwd
import socket
import stat
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from node_agent.programs.cgroups import CgroupTree
from node_agent.protocol.limits import MAX_FILE_BYTES
from node_agent.protocol.messages import SandboxFeature

MAX_PROCESSES = 16  # threads count too
MAX_OPEN_FILES = 256
_STACK_BYTES = 2_000_000
_READABLE = (
    *("/usr", "/lib", "/lib64", "/bin", "/sys", "/proc"),
    *("/etc/ld.so.cache", "/etc/localtime", "/etc/alternatives"),
)
_DEVICES = ("null", "zero", "random", "urandom", "video*", "i2c-*")
_LAUNCHER_FEATURES = (SandboxFeature.USER, SandboxFeature.LANDLOCK, SandboxFeature.SECCOMP)
_UIDS = range(60_600, 61_184)  # systemd leaves this range unassigned
_DEVICE_GROUPS = ("video", "i2c")


class User:
    """A user id that no account and no other program has.

    It is reserved by binding an abstract socket name, so agents on one machine never clash.
    """

    def __init__(self) -> None:
        taken = {account.pw_uid for account in pwd.getpwall()} | _process_owners()
        self._claim = socket.socket(socket.AF_UNIX)
        for uid in (uid for uid in _UIDS if uid not in taken):
            try:
                self._claim.bind(f"\0vsn-program-user-{uid}")
            except OSError:
                continue
            self.uid = uid
            return
        self._claim.close()
        raise OSError("no user id is free for another program")

    def release(self) -> None:
        self._claim.close()


def _process_owners() -> set[int]:
    """An earlier program's children count against their user's limit until init reaps them."""
    owners = set()
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            owners.add(process.stat().st_uid)
    return owners


def _device_groups() -> list[int]:
    return [group.gr_gid for group in grp.getgrall() if group.gr_name in _DEVICE_GROUPS]


def closed_folder(path: Path) -> Path | None:
    """The first folder on the way to `path` that a program's own user may not enter."""
    for folder in (*reversed(path.parents), *reversed(path.resolve().parents), path):
        with contextlib.suppress(OSError):
            if folder.is_dir() and not folder.stat().st_mode & stat.S_IXOTH:
                return folder
    return None


def _source(name: str) -> str:
    # importlib.resources would load zipfile, and keep it in memory.
    return (pkgutil.get_data(__name__, name) or b"").decode()


class Sandbox:
    def __init__(
        self,
        python: str | None = None,
        cgroups: CgroupTree | None = None,
        *,
        keep_python: bool = False,
    ) -> None:
        """Programs run on `python`, or else on this process's interpreter, with its packages.

        A user of their own may be unable to start it. They then do without that user if `python`
        or `keep_python` is given, and otherwise get another interpreter.
        """
        self.cgroups = cgroups
        self.python = python or sys.executable
        self.features = SandboxFeature(0)
        self.packages: Mapping[str, str] = {}
        self.problem = ""  # why programs lack the interpreter, or a user of their own
        self._launcher = _source("launcher.py")
        paths = [self.python]
        if not (python or keep_python):
            paths += [str(Path(self.python).resolve()), "/usr/bin/python3"]
        for path, as_user in [*((path, True) for path in dict.fromkeys(paths)), (paths[0], False)]:
            try:
                self.features, self.packages = self._probe(path, as_user)
            except OSError as error:
                if not as_user:
                    self.problem = f"{path} does not start: {error.strerror or error}"
                elif not self.problem:
                    closed = closed_folder(Path(path))
                    why = f"{closed} is closed to other users" if closed else error
                    self.problem = f"a program's own user cannot start {path}: {why}"
            else:
                self.python = path
                self.features |= SandboxFeature.CGROUP if cgroups else SandboxFeature.RLIMIT
                break

    def command(self, program: Path, user: User | None, cgroup: Path | None) -> list[str]:
        # None for memory: those count what is reserved, which for OpenCV is many times its use.
        rlimits = {
            "CORE": 0,
            "FSIZE": MAX_FILE_BYTES,
            "NOFILE": MAX_OPEN_FILES,
            "STACK": _STACK_BYTES,
        }
        features = [feature for feature in _LAUNCHER_FEATURES if feature in self.features]
        return self._launch(self.python, [str(program)], features, user, rlimits, cgroup)

    def _probe(self, python: str, as_user: bool) -> tuple[SandboxFeature, dict[str, str]]:
        """Returns the features with which `python` starts, and its packages. Raises OSError."""
        features = _LAUNCHER_FEATURES if as_user else _LAUNCHER_FEATURES[1:]
        with contextlib.ExitStack() as stack:
            user = User() if as_user else None
            if user:
                stack.callback(user.release)
            arguments = ["-c", _source("packages.py")]
            command = self._launch(python, arguments, features, user, {}, None, probe=True)
            try:
                ran = subprocess.run(
                    command, capture_output=True, cwd="/usr", env={}, timeout=60, check=False
                )
            except subprocess.TimeoutExpired:
                raise OSError("it gave no answer in 60 s") from None
        try:
            ran.check_returncode()
            working, *_, packages = ran.stdout.decode(errors="replace").splitlines()
            found = SandboxFeature(sum(SandboxFeature[name] for name in working.split()))
            return found, json.loads(packages)
        except (subprocess.CalledProcessError, ValueError, KeyError):
            last_error = ran.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise OSError(last_error or "it does not answer as Python does") from None

    def _launch(
        self,
        python: str,
        arguments: list[str],
        features: Sequence[SandboxFeature],
        user: User | None,
        rlimits: dict[str, int],
        cgroup: Path | None,
        probe: bool = False,
    ) -> list[str]:
        plan = {
            # Like -I, but keeps PYTHONPATH for our modules. The agent sets the whole environment.
            "command": [python, "-s", "-P", "-B", "-u", "-X", "utf8", *arguments],
            "features": [feature.name for feature in features],
            "probe": probe,
            "uid": user and user.uid,
            "groups": _device_groups(),
            "processes": MAX_PROCESSES,
            "rlimits": rlimits,
            "cgroup": cgroup and str(cgroup),
            "readable": _READABLE,
            "devices": [str(path) for name in _DEVICES for path in Path("/dev").glob(name)],
        }
        return [python, "-I", "-S", "-B", "-c", self._launcher, json.dumps(plan)]
