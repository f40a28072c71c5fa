"""Debian's packages, and a virtual environment for each wheel, built beside the one in use."""

import hashlib
import os
import platform
import shutil
import sys
import tempfile
from pathlib import Path

from .machine import File, InstallError, Machine
from .parcel import Parcel

COMMAND = "/opt/vsn/bin/vsn"  # a link into the environment in use
PREVIOUS_COMMAND = "/opt/vsn/bin/vsn.previous"
_RELEASES = "/opt/vsn/releases"
_DEBIANS_WHEELS = "/usr/share/python-wheels"  # python3-venv brings them
_SEAL = "sealed"  # written last, so an environment without it is half made
_TRIAL = "import controller.cli.main, controller.web.server, controller.bridge.runtime"


def install(machine: Machine, parcel: Parcel) -> None:
    # PyPI has no numpy for 32-bit ARM.
    takes_debians_numpy = "armv" in platform.machine()
    wanted = ["python3-venv"] + ["python3-numpy"] * takes_debians_numpy
    _install_packages(machine, wanted + ["mosquitto"] * parcel.job.is_gateway)
    if folder := _sealed(machine, parcel):
        if machine.attempt(folder / "bin/python", "-Ic", _TRIAL).returncode == 0:
            return
        (folder / _SEAL).unlink()
        print(f"found {folder} damaged")
    _clear_out(machine)
    _build(machine, parcel, takes_debians_numpy)


def command_files(machine: Machine, parcel: Parcel) -> list[File]:
    """They put the parcel's release in use, and keep the way back to the one before."""
    if (folder := _sealed(machine, parcel)) is None:
        raise InstallError("the software is not installed; run the playbook from its start")
    new, old = File(COMMAND, str(folder / "bin/vsn")), machine.read(COMMAND)
    if old is None or old == new:
        return [new]
    return [File(PREVIOUS_COMMAND, old.content, old.mode), new]


def _install_packages(machine: Machine, names: list[str]) -> None:
    states = machine.attempt("dpkg-query", "--show", "--showformat=${db:Status-Status}\n", *names)
    if states.stdout.splitlines() == ["installed"] * len(names):
        return
    # After an interruption apt refuses to work until this is done. What fails here, it mends.
    machine.attempt("dpkg", "--force-confold", "--configure", "--pending")
    apt = ["apt-get", "-qy", "-oDPkg::Lock::Timeout=600", "-oDPkg::Options::=--force-confold"]
    machine.run(*apt, "update")
    if machine.attempt("dpkg", "--audit").stdout:
        machine.run(*apt, "install", "--fix-broken", "--no-remove", "--no-install-recommends")
    machine.run(*apt, "install", "--no-install-recommends", *names)
    print(f"installed {', '.join(names)}")


def _identity(parcel: Parcel) -> bytes:
    (wheel,) = parcel.folder("wheel").values()
    python = ".".join(map(str, sys.version_info[:2]))
    return f"{hashlib.sha256(wheel).hexdigest()} for Python {python}\n".encode()


def _sealed(machine: Machine, parcel: Parcel) -> Path | None:
    seals, identity = machine.path(_RELEASES).glob(f"*/{_SEAL}"), _identity(parcel)
    return next((seal.parent for seal in seals if seal.read_bytes() == identity), None)


def _clear_out(machine: Machine) -> None:
    kept = [machine.path(name).resolve().parents[1] for name in (COMMAND, PREVIOUS_COMMAND)]
    for folder in machine.path(_RELEASES).glob("*"):
        if folder.resolve() not in kept:
            shutil.rmtree(folder)


def _build(machine: Machine, parcel: Parcel, takes_debians_numpy: bool) -> None:
    releases = machine.path(_RELEASES)
    releases.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=f"{parcel.job.release}-", dir=releases))
    folder.chmod(0o755)
    ((name, wheel),) = parcel.folder("wheel").items()
    (folder / name).write_bytes(wheel)
    sharing = ["--system-site-packages"] * takes_debians_numpy
    # Compiling pip and every library would take a board minutes. So pip runs from Debian's wheel,
    # and the trial compiles what the services import.
    machine.run(sys.executable, "-m", "venv", "--without-pip", *sharing, folder)
    if (pip := max(machine.path(_DEBIANS_WHEELS).glob("pip-*.whl"), default=None)) is None:
        raise InstallError(f"{_DEBIANS_WHEELS} has no pip; the playbook is for Debian 12 or 13")
    options = ["--quiet", "--disable-pip-version-check", "--no-compile", "--only-binary=:all:"]
    machine.run(folder / "bin/python", pip / "pip", "install", *options, folder / name)
    machine.run(folder / "bin/python", "-Ic", _TRIAL)
    os.sync()
    machine.write(File(f"{_RELEASES}/{folder.name}/{_SEAL}", _identity(parcel)))
    print(f"built {folder}")
