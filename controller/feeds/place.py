"""The file in which a feed keeps its place."""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from pydantic import AwareDatetime, Field, ValidationError

from controller.errors import InputError, VsnError
from controller.model.fields import Record
from controller.views import SampleView
from node_agent.durable import write_durably

VERSION = 1
START_ANEW = "give --place a new file to feed all samples"
_MOST_BYTES = 100_000

_Count = Annotated[int, Field(strict=True, ge=0, lt=2**62)]


class Place(Record):
    """The place is just after the sample `last`, which is found by reading on from `cursor`.

    A cursor alone cannot point into a page, and means other samples on a restored controller.
    """

    version: int
    controller: str  # its URL, which may change: it is `last` that tells controllers apart
    lease: str
    typed_period: tuple[str | None, str | None]  # --since and --until, such as "2h ago"
    period: tuple[AwareDatetime | None, AwareDatetime | None]  # what those meant at the first start
    destination: str
    written_bytes: _Count
    cursor: _Count
    last: str | None  # its `digest`; None before the first sample
    passed: _Count  # the lease's samples up to `last`, deleted ones too; with a period, at least


def digest(sample: SampleView) -> str:
    origin = f"{sample.time.timestamp():.6f}/{sample.point}/{sample.number}/{sample.node}/"
    return hashlib.sha256(origin.encode() + sample.raw).hexdigest()[:32]


class PlaceFile:
    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        if not self.path.parent.is_dir():
            raise InputError(f"--place: there is no folder {self.path.parent}")
        if self.path.exists() and not self.path.is_file():
            raise InputError(f"--place: {path} is not a regular file")

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        import fcntl  # Windows lacks it, and the other commands need not fail there

        with Path(f"{self.path}.lock").open("a") as lock:  # the file itself is replaced
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise VsnError(f"another feed is using {self.path}") from None
            yield

    def read(self) -> Place | None:
        try:
            with self.path.open("rb") as file:
                content = json.loads(file.read(_MOST_BYTES))
            if content["version"] > VERSION:
                raise InputError(f"{self.path} was written by a later release of vsn; use that")
            return Place.model_validate(content)
        except FileNotFoundError:
            return None
        except ValidationError as error:
            first = error.errors()[0]
            fault = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
        except (ValueError, RecursionError):
            fault = "it is not JSON"
        except (KeyError, TypeError):
            fault = "it has no version"
        raise InputError(f"{self.path} is damaged, or is no place file ({fault}); {START_ANEW}")

    def write(self, place: Place) -> None:
        write_durably(self.path, f"{place.model_dump_json()}\n".encode())
