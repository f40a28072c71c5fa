"""The operator's token."""

import os
import secrets
from pathlib import Path

from controller.errors import VsnError

FILE_NAME = "operator.token"


def operator_token(state: Path) -> str:
    """Read it from the state folder, or write a new one there that only its owner can read."""
    path = state / FILE_NAME
    try:
        if path.exists() and (token := path.read_text(errors="replace").strip()):
            return token
        token = secrets.token_urlsafe(32)
        with open(path, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            os.fchmod(file.fileno(), 0o600)
            file.write(token + "\n")
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise VsnError(f"{path}: cannot keep the operator token: {error.strerror}") from None
    return token
