"""A tenant's program, checked before it is sent anywhere."""

import ast
import base64
import binascii
import io
import warnings
import zipfile
from pathlib import Path

from controller.errors import InputError
from controller.inputs.text import decode, read_bytes
from node_agent.protocol.limits import MAX_PROGRAM_BYTES


def read_program(path: Path) -> bytes:
    code = read_bytes(path, MAX_PROGRAM_BYTES)
    if zipfile.is_zipfile(io.BytesIO(code)):
        _check_zipapp(code, path)
        return code
    if code.startswith((b"\xff\xfe", b"\xfe\xff")):  # UTF-16, which Python does not run
        code = decode(code, str(path)).encode()
    try:
        with warnings.catch_warnings(action="ignore"):
            is_empty = not ast.parse(code).body
    except SyntaxError as error:
        raise InputError(
            f"{path}: line {error.lineno or 1}: not valid Python: {error.msg}"
        ) from None
    except (ValueError, RecursionError, MemoryError):
        raise InputError(f"{path}: neither a Python script nor a zipapp") from None
    if is_empty:
        raise InputError(f"{path}: the program is empty")
    return code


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
