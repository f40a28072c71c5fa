"""On the operator's machine: turns a board's order into a delivery of Debian packages.

This machine's apt does the work, in a folder of its own, with the board's architecture, sources,
pins, keys and installed packages. It takes only its network settings from this machine, and no
settings from the board, since they can name programs to run.
"""

import fcntl
import hashlib
import json
import re
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from .apt import Apt, Record, identity, read_records, records_text, require_room
from .machine import InstallError, Machine

_APT_FILE = re.compile(r"apt/((?:sources\.list|preferences|trusted\.gpg)(?:\.d/\w[\w.:-]*)?)")
_FOLDERS = (
    *("etc/apt/apt.conf.d", "etc/apt/sources.list.d", "etc/apt/preferences.d"),
    *("etc/apt/trusted.gpg.d", "var/lib/apt/lists/partial", "var/cache/apt/archives/partial"),
    "debs",
)


def fetch(order: Path, cache: Path) -> Path:
    """Returns the delivery. Boards that are alike share their downloads, and their delivery."""
    with zipfile.ZipFile(order) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    facts, status = json.loads(files.pop("facts.json")), files.pop("status").decode()
    root = cache.absolute() / _digest(repr((facts["architectures"], sorted(files.items()))))
    root.mkdir(parents=True, exist_ok=True)
    # Signed-By cannot name a path with a space, which the cache's may have.
    with (root / "lock").open("w") as lock, tempfile.TemporaryDirectory() as keys:
        fcntl.flock(lock, fcntl.LOCK_EX)  # the playbook fetches for several boards at once
        apt = _apt_in(root, facts["architectures"], files, _write_keyrings(Path(keys), files))
        (root / "status").write_text(status)
        try:
            apt.get("update", "-oAPT::Update::Error-Mode=any")
        except InstallError as error:
            remedy = "If the board itself reaches them, set vsn_online=true for it"
            raise InstallError(f"cannot use the board's apt sources: {error}\n{remedy}") from None
        plan = _plan(apt, root / "status", facts["names"], facts["half_installed"])
        require_room(facts["names"], plan, facts["free_bytes"])
        return _deliver(apt, root, plan)


def _write_keyrings(folder: Path, files: Mapping[str, bytes]) -> dict[bytes, bytes]:
    """Returns the path of each copy, by the keyring's path on the board."""
    folder.chmod(0o755)  # under root, apt checks signatures as another user
    copies = {}
    for name, content in files.items():
        if name.startswith("keyrings/"):  # Debian 12's apt knows a keyring's format by its suffix
            suffix = "asc" if b"-----BEGIN PGP" in content else "gpg"
            (copy := folder / f"{_digest(name)}.{suffix}").write_bytes(content)
            copies[name.removeprefix("keyrings").encode()] = bytes(copy)
    return copies


def _apt_in(
    root: Path,
    architectures: Sequence[str],
    files: Mapping[str, bytes],
    keyrings: Mapping[bytes, bytes],
) -> Apt:
    for name in _FOLDERS:
        (root / name).mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        if known := _APT_FILE.fullmatch(name):
            if name.startswith("apt/sources.list"):
                content = re.sub(rb"/[^]\s,]+", lambda at: keyrings.get(at[0], at[0]), content)
            (root / "etc/apt" / known[1]).write_bytes(content)
    machine = Machine()
    network = machine.run("apt-config", "dump", "Acquire::http", "Acquire::https")
    (root / "apt.conf").write_text(f'Dir "{root}/";\n{network}')
    return Apt(
        machine,
        f"-oDir::State::status={root / 'status'}",
        f"-oAPT::Architecture={architectures[0]}",
        f"-oAPT::Architectures={','.join(architectures)}",
        "-oAcquire::Languages=none",
        prefix=("env", f"--chdir={root / 'debs'}", f"APT_CONFIG={root / 'apt.conf'}"),
    )


def _plan(
    apt: Apt, status: Path, names: Sequence[str], half_installed: Sequence[str]
) -> list[Record]:
    """The board first repairs what an interruption has left, so the rest is planned from there."""
    repairs = apt.plan_repair(half_installed)
    mended = [record | {"Status": "install ok installed"} for record in repairs]
    after = {identity(record): record for record in (*read_records(status.read_text()), *mended)}
    if repairs:
        status.write_text(records_text(list(after.values())))
    repaired = {record["Package"] for record in repairs}
    return repairs + apt.plan([name for name in names if name not in repaired])


def _deliver(apt: Apt, root: Path, plan: Sequence[Record]) -> Path:
    """Writes a zip that holds a flat repository."""
    index = records_text([each | {"Filename": f"./{identity(each)}.deb"} for each in plan])
    delivery = root / f"delivery-{_digest(index)}.zip"
    if delivery.exists():
        return delivery
    if plan:
        apt.get("download", *("{Package}:{Architecture}={Version}".format(**each) for each in plan))
    with zipfile.ZipFile(draft := root / "draft.zip", "w") as archive:
        archive.writestr("Packages", index)
        for record in plan:
            name = "{Package}_{Version}_{Architecture}.deb".format(**record).replace(":", "%3a")
            archive.writestr(f"{identity(record)}.deb", (root / "debs" / name).read_bytes())
    return draft.replace(delivery)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


if __name__ == "__main__":
    try:
        if shutil.which("apt-get"):  # or nothing is delivered, and the board tries for itself
            print(fetch(Path(sys.argv[1]), Path(sys.argv[2])))
    except (InstallError, OSError, zipfile.BadZipFile) as error:
        sys.exit(f"error: {error}")
