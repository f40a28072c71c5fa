"""A zipapp whose bytes follow from its members' names and contents alone."""

import io
import zipfile
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources

from controller.errors import InputError
from node_agent.protocol.limits import MAX_FILE_BYTES, MAX_PROGRAM_BYTES

MAX_UNPACKED_BYTES = 16_000_000  # a node unpacks into its memory
_HEADER_BYTES = 76
_UNIX = 3


@dataclass(frozen=True)
class Member:
    name: str  # a folder's ends with a slash
    data: bytes
    part: str  # what the tenant would remove to be rid of it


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
    """Can be asked before any of the files is read."""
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
    """Returns the bytes that it took."""
    entry = zipfile.ZipInfo(name, date_time=(1980, 1, 1, 0, 0, 0))
    entry.create_system = _UNIX
    entry.external_attr = (0o40755 if name.endswith("/") else 0o100644) << 16
    method = zipfile.ZIP_DEFLATED if data else zipfile.ZIP_STORED
    archive.writestr(entry, data, method, compresslevel=9)
    return entry.compress_size + _HEADER_BYTES + 2 * len(name.encode())
