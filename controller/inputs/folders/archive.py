"""The members of a packed folder, and its zipapp, whose bytes depend on nothing but them.

There are two exceptions. A Python that compresses with another library, such as zlib-ng, gives
other bytes, and so does a change to the unpacking code in `bootstrap`.
"""

import csv
import io
import logging
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from controller.errors import InputError
from node_agent.protocol.limits import MAX_FILE_BYTES, MAX_PROGRAM_BYTES

MAX_UNPACKED_BYTES = 16_000_000  # a node unpacks into its memory
_HEADER_BYTES = 76
_UNIX = 3
COMPILED_NAME = re.compile(r"\.(so(\.\d+)*|pyd|dll|dylib|exe)$", re.IGNORECASE)
_ELF_AND_MACH_O = (b"\x7fELF", b"\xce\xfa\xed\xfe", b"\xcf\xfa\xed\xfe")
_MOST_NAMED = 5
LIBRARY = re.compile(r"^[^/]+\.data/(purelib|platlib)/")
_NOT_NEEDED = re.compile(
    r"[^/]+\.data/.*|(.*/)?__pycache__/.*"
    r"|[^/]+\.dist-info/(RECORD(\.\w+)?|INSTALLER|REQUESTED|direct_url\.json)"
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Member:
    name: str  # a folder's ends with a slash
    data: bytes
    part: str  # the top folder or package that a message about size names


def write_archive(members: list[Member], entry: str, source: str) -> bytes:
    members = sorted(members, key=lambda member: member.name)
    unpacked: Counter[str] = Counter()
    for member in members:
        unpacked[member.part] += len(member.data)
    _check_total(unpacked, source)
    bootstrap = (resources.files(__package__) / "bootstrap.py").read_text("utf-8")
    contents = "\0".join([entry, *(member.name for member in members)])
    buffer = io.BytesIO()
    packed: Counter[str] = Counter()
    with zipfile.ZipFile(buffer, "w") as archive:
        _add(archive, "__main__.py", bootstrap.encode())
        _add(archive, "contents", contents.encode())
        for member in members:
            packed[member.part] += _add(archive, member.name, member.data)
    if len(code := buffer.getvalue()) > MAX_PROGRAM_BYTES:
        raise InputError(
            f"{source}: packs to {len(code):,} bytes, over the limit of {MAX_PROGRAM_BYTES:,}; "
            f"{_largest(packed)}"
        )
    return code


def check_unpacked_sizes(sizes: Mapping[str, int], source: str) -> None:
    """Checks the limits from sizes alone, so before any file is read."""
    if large := Counter({name: size for name, size in sizes.items() if size > MAX_FILE_BYTES}):
        raise InputError(
            f"{source}: a file on a node has a limit of {MAX_FILE_BYTES:,} bytes; {_largest(large)}"
        )
    parts: Counter[str] = Counter()
    for name, size in sizes.items():
        parts[part_of(name)] += size
    _check_total(parts, source)


def part_of(name: str) -> str:
    return "".join(name.partition("/")[:2])


def _check_total(parts: Counter[str], source: str) -> None:
    if parts.total() > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{source}: {parts.total():,} bytes unpacked, over the limit of "
            f"{MAX_UNPACKED_BYTES:,}; {_largest(parts)}"
        )


def _largest(parts: Counter[str]) -> str:
    return "largest: " + ", ".join(f"{part} ({size:,})" for part, size in parts.most_common(5))


def _add(archive: zipfile.ZipFile, name: str, data: bytes) -> int:
    """Adds a member, and returns the bytes that it takes in the archive."""
    entry = zipfile.ZipInfo(name, date_time=(1980, 1, 1, 0, 0, 0))
    entry.create_system = _UNIX
    entry.external_attr = (0o40755 if name.endswith("/") else 0o100644) << 16
    method = zipfile.ZIP_DEFLATED if data else zipfile.ZIP_STORED
    archive.writestr(entry, data, method, compresslevel=9)
    return entry.compress_size + _HEADER_BYTES + 2 * len(name.encode())


def refuse_compiled(files: Mapping[str, bytes], source: str) -> None:
    """Refuses machine code, known by its name or its first bytes."""
    found = sorted(
        name
        for name, data in files.items()
        if COMPILED_NAME.search(name) or data.startswith(_ELF_AND_MACH_O)
    )
    if found:
        more = f" and {len(found) - _MOST_NAMED} more" if len(found) > _MOST_NAMED else ""
        names = ", ".join(found[:_MOST_NAMED]) + more
        raise InputError(f"{source}: holds compiled code, and nodes take only pure Python: {names}")


def wheel_members(wheels: Iterable[Path], source: str) -> list[Member]:
    """The files of pure wheels, laid out as an installer would."""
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
            files = {LIBRARY.sub("", entry.filename): archive.read(entry) for entry in entries}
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
    """A RECORD for `importlib.metadata`, without the optional hashes, which do not compress."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows((name, "", "") for name in sorted(names))
    return text.getvalue().encode()
