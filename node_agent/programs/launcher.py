"""Sandboxes its own process, and then executes a tenant's program.

It runs as `python -c` with a JSON plan, so it imports nothing from this package. If a sandbox
feature in the plan fails, so does the launch. With `probe` set, it prints the features that worked.
"""

import contextlib
import ctypes
import json
import os
import resource
import signal
import struct
import sys
from pathlib import Path
from typing import Any

_libc = ctypes.CDLL(None, use_errno=True)
_PR_SET_PDEATHSIG, _PR_SET_SECCOMP, _PR_SET_NO_NEW_PRIVS, _PR_CAP_AMBIENT = 1, 22, 38, 47
_MOST_CORES = 4

# The same on every architecture.
_LANDLOCK_CREATE, _LANDLOCK_ADD_RULE, _LANDLOCK_RESTRICT, _IO_URING_SETUP = 444, 445, 446, 425
_EXECUTE, _WRITE_FILE, _READ_FILE, _READ_DIR, _TRUNCATE = 1, 2, 4, 8, 1 << 14
# The audit architecture, and the numbers of socket, setpgid and setsid.
_SYSCALLS = {
    "x86_64": (0xC000003E, 41, 109, 112),
    "armv7l": (0x40000028, 281, 57, 66),
    "aarch64": (0xC00000B7, 198, 154, 157),
}


def _call(function: Any, *arguments: int | bytes | None) -> int:
    result: int = function(*(ctypes.c_long(a) if isinstance(a, int) else a for a in arguments))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def _limit(plan: dict[str, Any]) -> None:
    for name, amount in plan["rlimits"].items():
        kind = getattr(resource, f"RLIMIT_{name}")
        hard = resource.getrlimit(kind)[1]
        allowed = min(amount, sys.maxsize if hard == resource.RLIM_INFINITY else hard)
        resource.setrlimit(kind, (allowed, allowed))


def _narrow_cores() -> None:
    """Some thread pools take no setting, as in Debian's OpenCV, and start a thread on each core."""
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) > _MOST_CORES:
        first = os.getpid() % len(cores)  # spreads programs over them
        os.sched_setaffinity(0, (2 * cores)[first : first + _MOST_CORES])


def _become_user(plan: dict[str, Any]) -> None:
    os.setgroups(plan["groups"])
    os.setgid(plan["uid"])
    os.setuid(plan["uid"])
    resource.setrlimit(resource.RLIMIT_NPROC, (plan["processes"], plan["processes"]))


def _interpreter_files() -> list[str]:
    """This interpreter with its libraries, and those of its virtual environment if it has one."""
    prefixes = [Path(sys.base_prefix), Path(sys.base_exec_prefix)]
    environment = Path(sys.executable).parents[1]
    if os.access(environment / "pyvenv.cfg", os.R_OK):
        prefixes.append(environment)
    names = ("lib", "lib64", "pyvenv.cfg")
    return [sys.executable, *(str(prefix / name) for prefix in prefixes for name in names)]


def _restrict_files(plan: dict[str, Any]) -> None:
    version = _call(_libc.syscall, _LANDLOCK_CREATE, None, 0, 1)
    handled = (1 << min(12 + version, 15)) - 1  # versions 2 and 3 each added a right
    # From version 6, signals and abstract sockets can be kept inside too.
    rights = struct.pack("=QQQ", handled, 0, 3) if version >= 6 else struct.pack("=Q", handled)
    ruleset = _call(_libc.syscall, _LANDLOCK_CREATE, rights, len(rights), 0)
    readable = plan["readable"] + _interpreter_files()
    rules = [(path, _EXECUTE | _READ_FILE | _READ_DIR) for path in readable]
    rules += [(path, _READ_FILE | _WRITE_FILE | _TRUNCATE) for path in plan["devices"]]
    for path, allowed in [*rules, (".", handled)]:
        with contextlib.suppress(FileNotFoundError, PermissionError):
            descriptor = os.open(path, os.O_PATH)
            for_kind = handled if Path(path).is_dir() else handled & ~_READ_DIR
            rule = struct.pack("=Qi", allowed & for_kind, descriptor)
            _call(_libc.syscall, _LANDLOCK_ADD_RULE, ruleset, 1, rule, 0)
            os.close(descriptor)
    _call(_libc.syscall, _LANDLOCK_RESTRICT, ruleset, 0)
    os.close(ruleset)


def _filter_calls(_plan: dict[str, Any]) -> None:
    """Denies sockets, which would bypass the granted rate, and leaving the process group."""
    machine = os.uname().machine
    if machine not in _SYSCALLS or (sys.maxsize < 2**32) != (machine == "armv7l"):
        raise OSError(f"no system call table for {machine}")
    architecture, *denied = _SYSCALLS[machine]
    denied.append(_IO_URING_SETUP)
    load, if_equal, if_at_least, answer = 0x20, 0x15, 0x35, 0x06
    steps = [
        (load, 0, 0, 4),
        (if_equal, 0, len(denied) + 3, architecture),
        (load, 0, 0, 0),
        (if_at_least, len(denied) + 1, 0, 0x40000000),  # the x32 calls
        *((if_equal, len(denied) - at, 0, number) for at, number in enumerate(denied)),
        (answer, 0, 0, 0x7FFF0000),  # allow
        (answer, 0, 0, 0x00050001),  # fail with EPERM
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("=HBBI", *step) for step in steps))
    program = struct.pack("HP", len(steps), ctypes.addressof(code))
    _call(_libc.prctl, _PR_SET_SECCOMP, 2, program, 0, 0)


def main() -> None:
    plan = json.loads(sys.argv[1])
    if plan["cgroup"]:
        Path(plan["cgroup"], "cgroup.procs").write_text("0")
    with contextlib.suppress(OSError):  # when memory runs out, kill a program before the agent
        Path("/proc/self/oom_score_adj").write_text("1000")
    os.nice(10)
    with contextlib.suppress(OSError):
        _narrow_cores()
    _call(_libc.prctl, _PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
    _libc.prctl(_PR_CAP_AMBIENT, *map(ctypes.c_long, (4, 0, 0, 0)))  # clear them all

    features = {"USER": _become_user, "LANDLOCK": _restrict_files, "SECCOMP": _filter_calls}
    working = []
    for name in plan["features"]:
        with contextlib.suppress(*([OSError, ValueError] if plan["probe"] else [])):
            features[name](plan)
            working.append(name)
    if plan["probe"]:
        print(*working, flush=True)
    # After the change of user, which would reset it.
    _call(_libc.prctl, _PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
    _limit(plan)
    os.execv(plan["command"][0], plan["command"])


if __name__ == "__main__":
    main()
