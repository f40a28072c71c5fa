"""Writes that survive a power cut. The boot stage uses them, so this imports little."""

import contextlib
import os
from pathlib import Path


def write_durably(path: Path, content: bytes) -> None:
    """Replace a file so that a power cut leaves the old content or the new."""
    draft = path.with_name(f"{path.name}.new")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise
    sync_path(path.parent)  # or an SD card may lose the rename


def sync_path(path: Path) -> None:
    """Call fsync on a file or a folder.

    Not for an open database: closing any descriptor drops the process's locks.
    """
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
