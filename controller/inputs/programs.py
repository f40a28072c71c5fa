"""A tenant's program, checked before it is sent anywhere."""

import base64
import binascii
import io
import os
import zipfile
from pathlib import Path

from controller.errors import InputError
from controller.inputs.folders import pack_folder
from controller.inputs.scripts import checked_script
from controller.inputs.text import read_bytes
from node_agent.protocol.limits import MAX_PROGRAM_BYTES


def read_program(path: Path) -> bytes:
    """A script or a zipapp as it is, or a folder packed into a zipapp."""
    if os.path.isdir(path):  # noqa: PTH112 (`Path.is_dir` raises where it may not look)
        return pack_folder(path)
    code = read_bytes(path, MAX_PROGRAM_BYTES)
    if zipfile.is_zipfile(io.BytesIO(code)):
        _check_zipapp(code, path)
        return code
    return checked_script(code, str(path))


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
