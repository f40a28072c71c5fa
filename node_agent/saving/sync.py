"""Making a file, or the names in a folder, survive a power cut."""

import os
from pathlib import Path


def sync_path(path: Path) -> None:
    """Never for an open database: closing a descriptor drops the process's locks on its file."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
