"""The files of pure wheels, laid out as an installer would, but with no trace of one."""

import csv
import io
import logging
import re
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path

from controller.errors import InputError
from controller.inputs.folders.archive import Member, check_unpacked_sizes
from controller.inputs.folders.compiled import refuse_compiled

_LIBRARY = re.compile(r"^[^/]+\.data/(purelib|platlib)/")
_NOT_NEEDED = re.compile(
    r"[^/]+\.data/.*|(.*/)?__pycache__/.*"
    r"|[^/]+\.dist-info/(RECORD(\.\w+)?|INSTALLER|REQUESTED|direct_url\.json)"
)

log = logging.getLogger(__name__)


def wheel_members(wheels: Iterable[Path], source: str) -> list[Member]:
    members: dict[str, Member] = {}
    for wheel in wheels:
        package = " ".join(wheel.name.split("-")[:2])
        for name, data in _installed(wheel, f"{source}: {package}").items():
            first = members.setdefault(name, Member(f"packages/{name}", data, package))
            if first.data != data:
                log.warning(
                    "%s: %s and %s both have %s; took the first", source, first.part, package, name
                )
    return list(members.values())


def _installed(wheel: Path, source: str) -> dict[str, bytes]:
    try:
        with zipfile.ZipFile(wheel) as archive:
            entries = [entry for entry in archive.infolist() if not entry.is_dir()]
            check_unpacked_sizes({entry.filename: entry.file_size for entry in entries}, source)
            files = {_LIBRARY.sub("", entry.filename): archive.read(entry) for entry in entries}
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{source}: a damaged wheel: {error}") from None
    refuse_compiled(files, source)
    for name in files:
        if {"", ".", ".."} & set(name.split("/")):
            raise InputError(f"{source}: a damaged wheel: {name!r} is not a path inside it")
    kept = {name: data for name, data in files.items() if not _NOT_NEEDED.fullmatch(name)}
    for name in list(kept):
        if re.fullmatch(r"[^/]+\.dist-info/METADATA", name):
            record = name.removesuffix("METADATA") + "RECORD"
            kept[record] = _record([*kept, record])
    return kept


def _record(names: list[str]) -> bytes:
    """For `importlib.metadata.files`. Hashes are optional there, and do not compress."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows((name, "", "") for name in sorted(names))
    return text.getvalue().encode()
