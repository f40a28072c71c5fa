"""The several ways in which a test may give a lease, a duration, a node or a file."""

import os
from collections.abc import Mapping, Sequence
from datetime import timedelta
from numbers import Real
from pathlib import Path

from controller.errors import InputError
from controller.model.duration import parse_duration
from controller.model.request import TYPED_DURATIONS
from controller.views import LeaseState, LeaseView, NodeView, Outcome

__tracebackhide__ = True

File = str | os.PathLike[str]
Duration = float | str | timedelta
Nodes = str | Sequence[str] | None


def id_of(lease: Outcome | str) -> str:
    if isinstance(lease, str):
        return lease
    if isinstance(lease, Outcome) and not (lease.admitted or lease.state is LeaseState.QUEUED):
        raise AssertionError(f"{lease.id} was rejected: {lease.reason}")
    return lease.id


def event_filter(event: str | None, fields: Mapping[str, object]) -> dict[str, object]:
    """A lease or a node stands for its id."""
    viewed = Outcome | LeaseView | NodeView
    wanted = {key: each.id if isinstance(each, viewed) else each for key, each in fields.items()}
    return wanted if event is None else {"event": event, **wanted}


def listed(node: Nodes) -> Sequence[str] | None:
    return [node] if isinstance(node, str) else node


def request_key(key: str, value: object) -> tuple[str, object]:
    """As a request has it, whose `duration` is text, and `duration_s` a number."""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    return (f"{key}_s" if key in TYPED_DURATIONS and isinstance(value, Real) else key), value


def seconds(duration: Duration) -> float:
    if isinstance(duration, timedelta):
        return duration.total_seconds()
    return float(duration) if isinstance(duration, Real) else parse_duration(str(duration))


def find(folders: Sequence[Path], path: Path) -> Path:
    """In the working folder, or else in one of these."""
    folders = list(dict.fromkeys([Path.cwd(), *folders]))
    for folder in folders:
        if (folder / path).exists():
            return folder / path
    where = "" if path.is_absolute() else f" in {' or '.join(map(str, folders))}"
    raise InputError(f"{path}: there is no such file{where}")
