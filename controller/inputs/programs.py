"""A tenant's script, zipapp or folder, checked and packed before it is sent anywhere."""

import ast
import base64
import binascii
import io
import os
import tempfile
import warnings
import zipfile
from pathlib import Path
from typing import NamedTuple, TypeVar

from controller.errors import InputError
from controller.inputs.folders.archive import (
    Member,
    check_unpacked_sizes,
    part_of,
    refuse_compiled,
    wheel_members,
    write_archive,
)
from controller.inputs.folders.download import download_wheels
from controller.inputs.folders.listing import Listing
from controller.inputs.folders.requirements import read_requirements
from controller.inputs.text import decode, read_bytes
from controller.model.request import MAX_NAMES, Request
from node_agent.protocol.limits import MAX_PROGRAM_BYTES

_NODE_PYTHON = (3, 11)
_ENTRY_POINTS = ("__main__.py", "main.py")
_Kind = TypeVar("_Kind", bound=Request)


class Program(NamedTuple):
    code: bytes
    packages: tuple[str, ...] = ()  # the import names of what it takes from the nodes

    def added_to(self, request: _Kind) -> _Kind:
        """The request with this program, and with its packages after the request's own."""
        if more := tuple(name for name in self.packages if name not in request.packages):
            if len(packages := request.packages + more) > MAX_NAMES:
                raise InputError(f"packages: more than {MAX_NAMES}, with those of the program")
            request = request.model_copy(update={"packages": packages})
        return request.with_code(self.code)


def read_program(path: Path) -> bytes:
    """The code alone. A request needs `load_program`, to carry the packages too."""
    return load_program(path).code


def load_program(path: Path) -> Program:
    """A script or a zipapp as it is, or a folder packed into a zipapp."""
    if os.path.isdir(path):  # noqa: PTH112 (`Path.is_dir` raises where it may not look)
        return _pack_folder(path)
    code = read_bytes(path, MAX_PROGRAM_BYTES)
    if zipfile.is_zipfile(io.BytesIO(code)):
        _check_zipapp(code, path)
        return Program(code)
    return Program(_checked_script(code, str(path)))


def decode_program(text: object, source: str) -> bytes:
    try:
        code = base64.b64decode(text, validate=True) if isinstance(text, str) else b""
    except (binascii.Error, ValueError):
        code = b""
    if not 0 < len(code) <= MAX_PROGRAM_BYTES:
        raise InputError(f"{source}: must be 1 to {MAX_PROGRAM_BYTES:,} bytes, in base64")
    return code


def _check_zipapp(code: bytes, path: Path) -> None:
    try:
        names = zipfile.ZipFile(io.BytesIO(code)).namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise InputError(f"{path}: a damaged zipapp: {error}") from None
    if not {"__main__.py", "__main__.pyc"} & set(names):
        raise InputError(f"{path}: a zipapp needs a __main__.py at its top")


def _checked_script(code: bytes, source: str, may_be_empty: bool = False) -> bytes:
    """One file of Python source, checked as a node would read it."""
    if code.startswith((b"\xff\xfe", b"\xfe\xff")):  # UTF-16, which Python does not run
        code = decode(code, source).encode()
    try:
        with warnings.catch_warnings(action="ignore"):
            is_empty = not ast.parse(code, feature_version=_NODE_PYTHON).body
            # The parser alone lets some errors through, such as `return` outside a function.
            compile(code, "<program>", "exec", dont_inherit=True)
    except SyntaxError as error:
        raise InputError(
            f"{source}: line {error.lineno or 1}: not valid Python: {error.msg}"
        ) from None
    except (ValueError, RecursionError, MemoryError):
        raise InputError(f"{source}: neither a Python script nor a zipapp") from None
    if is_empty and not may_be_empty:
        raise InputError(f"{source}: the program is empty")
    return code


def _pack_folder(folder: Path) -> Program:
    entry = _entry_point(folder)
    requirements = read_requirements(folder)
    listing = Listing(folder, requirements)
    members = _own_members(folder, listing, entry)
    packages: tuple[str, ...] = ()
    if requirements.wanted:
        with tempfile.TemporaryDirectory(prefix="vsn-pack-") as scratch:
            wheels, packages = download_wheels(requirements, Path(scratch))
            members += wheel_members(wheels, str(requirements.path))
    return Program(write_archive(members, entry, str(folder)), packages)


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
            data = _checked_script(data, str(folder / name), may_be_empty=name != entry)
        members.append(Member(f"app/{name}", data, part_of(name)))
    return members
