"""Debian's armhf packages, fetched from this machine's apt sources. Nothing is installed here."""

import hashlib
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from benchmarks.virtual_board.host import CheckError, run

# What a board's image has, and what the playbook has to fetch for itself.
IMAGE = (
    *("?essential", "apt", "mawk", "systemd", "systemd-sysv", "udev", "dbus", "openssh-server"),
    *("sudo", "python3", "procps", "iproute2", "ca-certificates", "usr-is-merged"),
)
OFFERED = ("mosquitto", "python3-venv", "python3-numpy")
KERNEL = ("linux-image-armmp-lpae", "busybox-static")


class Archive:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        for name in ("state/lists/partial", "cache/archives/partial"):
            (folder / name).mkdir(parents=True, exist_ok=True)
        (folder / "status").touch()
        settings = {
            "APT::Architecture": "armhf",
            "APT::Architectures": "armhf",
            "APT::Install-Recommends": "false",
            "Dir::State": folder / "state",
            "Dir::State::status": folder / "status",
            "Dir::Cache": folder / "cache",
        }
        self._options = ["-qq", "--yes", *(f"-o{key}={value}" for key, value in settings.items())]
        with suppress(CheckError):  # a source may have nothing for armhf
            run("apt-get", *self._options, "update")

    def fetch(self, names: Sequence[str]) -> list[Path]:
        """The files of these packages, and of all that they depend on."""
        run("apt-get", *self._options, "install", "--download-only", *names)
        plan = run("apt-get", *self._options, "install", "--simulate", *names)
        chosen = [line.split()[1:3] for line in plan.splitlines() if line.startswith("Inst ")]
        archives = self._folder / "cache/archives"
        stems = (f"{name}_{version[1:].replace(':', '%3a')}" for name, version in chosen)
        return [next(archives.glob(f"{stem}_*.deb")) for stem in stems]


def write_repository(packages: Sequence[Path], folder: Path) -> None:
    folder.mkdir(parents=True)
    entries = []
    for package in packages:
        copy = Path(shutil.copy(package, folder / package.name.replace("%3a", ".")))
        entries.append(
            f"{run('dpkg-deb', '--field', copy)}Filename: ./{copy.name}\n"
            f"Size: {copy.stat().st_size}\n"
            f"SHA256: {hashlib.sha256(copy.read_bytes()).hexdigest()}\n"
        )
    (folder / "Packages").write_text("\n".join(entries))
