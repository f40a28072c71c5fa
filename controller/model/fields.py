"""The kinds of value that sites and requests are made of, each with its valid range."""

import unicodedata
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

MAX_NAME_LENGTH = 64
# Far above any real figure, and low enough that products of two stay finite for a solver.
_LARGEST = 1e12


class Record(BaseModel):
    """An immutable value that refuses keys it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid")


def checked_name(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("must be text")
    # Editors disagree on whether an accent is part of its letter.
    name = unicodedata.normalize("NFC", str(value)).strip()
    if not 0 < len(name) <= MAX_NAME_LENGTH:
        raise ValueError(f"must have 1 to {MAX_NAME_LENGTH} characters")
    if name.startswith("."):
        raise ValueError("must not start with a dot")
    for character in name:
        if character in "/\\+#" or not character.isprintable():
            raise ValueError(f"must not contain {character!r}")
    return name


Name = Annotated[str, BeforeValidator(checked_name)]
Flag = Annotated[bool, Field(strict=True)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Coordinate = Annotated[Number, Field(ge=-_LARGEST, le=_LARGEST)]
Amount = Annotated[Number, Field(ge=0, le=_LARGEST)]
Positive = Annotated[Number, Field(gt=0, le=_LARGEST)]
