"""A lease's files, saved under names that no program can steer out of the folder."""

import functools
import hashlib
import json
import os
import secrets
from pathlib import Path

from controller.cli.output import warn
from controller.client import Client
from controller.errors import InputError, NotFoundError
from controller.views import FileView

_LONGEST_NAME_BYTES = 255
_RESERVED = '/\\:*?"<>|' if os.name == "nt" else "/\\"


def save_files(client: Client, name: str, folder: Path, follow: bool) -> None:
    """One that is already there is not fetched again."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--files: {folder} is not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    for file in client.files(name, follow=follow):
        path = folder / local_name(file)
        if not (path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == file.sha256):
            read = functools.partial(client.read_file, name, file)
            try:
                _write(path, client.patiently(read, only_if=follow), file.time.timestamp())
            except NotFoundError:
                warn(f"{file.name} has just been deleted to make room for newer output")
                continue
        print(json.dumps(file.model_dump(mode="json") | {"path": str(path)}), flush=True)


def local_name(file: FileView) -> str:
    """Sorts by time, is unique on its site, and ends with the program's own name."""
    start = f"{file.time:%Y%m%dT%H%M%SZ}_p{file.point}_{file.id}_"
    own = "".join(c if c.isprintable() and c not in _RESERVED else "_" for c in file.name)
    return start + own.encode()[len(start) - _LONGEST_NAME_BYTES :].decode(errors="ignore")


def _write(path: Path, content: bytes, taken_at: float) -> None:
    draft = path.with_name(f".vsn-{secrets.token_hex(6)}")
    try:
        draft.write_bytes(content)
        os.utime(draft, (taken_at, taken_at))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
