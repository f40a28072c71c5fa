"""Builds each wheel's virtual environment beside the one in use, with what it needs from Debian."""

import hashlib
import os
import platform
import shutil
import sys
import tempfile
from pathlib import Path

from . import packages
from .bundle import Bundle, Job
from .machine import File, InstallError, Machine

COMMAND = "/opt/vsn/bin/vsn"  # a link into the environment in use
PREVIOUS_COMMAND = "/opt/vsn/bin/vsn.previous"
_RELEASES = "/opt/vsn/releases"
_DEBIANS_WHEELS = "/usr/share/python-wheels"  # python3-venv brings them
_TAKES_DEBIANS_NUMPY = "armv" in platform.machine()  # PyPI has none for 32-bit ARM
_STAMP = "sealed"  # written last, so an environment without it is incomplete
_SMOKE_TEST = "import controller.cli.main, controller.web.server, controller.bridge.runtime"


def debian_packages(job: Job) -> list[str]:
    """Returns what the controller or a bridge needs, if this machine has one."""
    if not (job.is_gateway or job.bridge):
        return []
    numpy = ["python3-numpy"] * _TAKES_DEBIANS_NUMPY
    return ["python3-venv", *numpy] + ["mosquitto"] * job.is_gateway


def install(machine: Machine, bundle: Bundle) -> None:
    packages.install(machine, debian_packages(bundle.job))
    if folder := _finished_venv(machine, bundle):
        if machine.attempt(folder / "bin/python", "-Ic", _SMOKE_TEST).returncode == 0:
            return
        (folder / _STAMP).unlink()
        print(f"found {folder} damaged")
    _remove_unused(machine)
    _build(machine, bundle)


def command_files(machine: Machine, bundle: Bundle) -> list[File]:
    """Returns the links that activate the bundle's release, and keep the previous one at hand."""
    if (folder := _finished_venv(machine, bundle)) is None:
        raise InstallError("the software is not installed; run the playbook from its start")
    new, old = File(COMMAND, str(folder / "bin/vsn")), machine.read(COMMAND)
    if old is None or old == new:
        return [new]
    return [File(PREVIOUS_COMMAND, old.content, old.mode), new]


def _identity(bundle: Bundle) -> bytes:
    (wheel,) = bundle.folder("wheel").values()
    python = ".".join(map(str, sys.version_info[:2]))
    return f"{hashlib.sha256(wheel).hexdigest()} for Python {python}\n".encode()


def _finished_venv(machine: Machine, bundle: Bundle) -> Path | None:
    stamps, identity = machine.path(_RELEASES).glob(f"*/{_STAMP}"), _identity(bundle)
    return next((stamp.parent for stamp in stamps if stamp.read_bytes() == identity), None)


def _remove_unused(machine: Machine) -> None:
    kept = [machine.path(name).resolve().parents[1] for name in (COMMAND, PREVIOUS_COMMAND)]
    for folder in machine.path(_RELEASES).glob("*"):
        if folder.resolve() not in kept:
            shutil.rmtree(folder)


def _build(machine: Machine, bundle: Bundle) -> None:
    releases = machine.path(_RELEASES)
    releases.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=f"{bundle.job.release}-", dir=releases))
    folder.chmod(0o755)
    ((name, wheel),) = bundle.folder("wheel").items()
    (folder / name).write_bytes(wheel)
    sharing = ["--system-site-packages"] * _TAKES_DEBIANS_NUMPY
    # Compiling pip and every library would take a board minutes. So pip runs from Debian's wheel,
    # and the smoke test compiles what the services import.
    machine.run(sys.executable, "-m", "venv", "--without-pip", *sharing, folder)
    if (pip := max(machine.path(_DEBIANS_WHEELS).glob("pip-*.whl"), default=None)) is None:
        raise InstallError(f"{_DEBIANS_WHEELS} has no pip; the playbook is for Debian 12 or 13")
    options = ["--quiet", "--disable-pip-version-check", "--no-compile", "--only-binary=:all:"]
    machine.run(folder / "bin/python", pip / "pip", "install", *options, folder / name)
    machine.run(folder / "bin/python", "-Ic", _SMOKE_TEST)
    os.sync()
    machine.write(File(f"{_RELEASES}/{folder.name}/{_STAMP}", _identity(bundle)))
    print(f"built {folder}")
