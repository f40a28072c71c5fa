"""The steps from a folder to its zipapp."""

import logging
import tempfile
from pathlib import Path

from controller.errors import InputError
from controller.inputs.folders.archive import Member, check_unpacked_sizes, part_of, write_archive
from controller.inputs.folders.compiled import refuse_compiled
from controller.inputs.folders.download import download_wheels
from controller.inputs.folders.listing import Listing
from controller.inputs.folders.requirements import read_requirements
from controller.inputs.folders.wheels import wheel_members
from controller.inputs.scripts import checked_script
from controller.inputs.text import read_bytes

_ENTRY_POINTS = ("__main__.py", "main.py")

log = logging.getLogger(__name__)


def pack_folder(folder: Path) -> bytes:
    entry = _entry_point(folder)
    requirements = read_requirements(folder)
    listing = Listing(folder, requirements)
    if listing.left_out:
        log.warning("%s: left out of the program: %s", folder, ", ".join(listing.left_out))
    members = _own_members(folder, listing, entry)
    if requirements.wanted:
        with tempfile.TemporaryDirectory(prefix="vsn-pack-") as scratch:
            wheels = download_wheels(requirements, Path(scratch))
            members += wheel_members(wheels, str(requirements.path))
    return write_archive(members, entry, str(folder))


def _entry_point(folder: Path) -> str:
    try:
        names = {path.name for path in folder.iterdir() if not path.is_dir()}
    except OSError as error:
        raise InputError(f"{folder}: cannot read it: {error.strerror}") from None
    for name in _ENTRY_POINTS:
        if name in names:
            return name
    scripts = sorted(name for name in names if name.lower().endswith(".py"))
    found = f"; it has {', '.join(map(ascii, scripts[:5]))}" if scripts else ""
    raise InputError(f"{folder}: a folder needs a __main__.py or a main.py at its top{found}")


def _own_members(folder: Path, listing: Listing, entry: str) -> list[Member]:
    if entry not in listing.sizes:
        raise InputError(f"{folder / entry}: not a plain file")
    check_unpacked_sizes(listing.sizes, str(folder))
    files = {name: read_bytes(folder / name) for name in listing.sizes}
    refuse_compiled(files, str(folder))
    members = [Member(f"app/{name}/", b"", part_of(f"{name}/")) for name in listing.folders]
    for name, data in files.items():
        if name.endswith(".py"):
            data = checked_script(data, str(folder / name), may_be_empty=name != entry)
        members.append(Member(f"app/{name}", data, part_of(name)))
    return members
