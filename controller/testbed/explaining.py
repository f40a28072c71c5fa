"""What a failing test should show of the testbed: its leases, their logs, and the last events."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime

from controller.client import Client
from controller.errors import UnsupportedError
from controller.escaping import printable
from controller.model.duration import format_duration
from controller.views import EventView, LeaseView, Level

_LEASES, _SAMPLES, _LINES, _EVENTS = 3, 3, 12, 10
_LONGEST = 200
_ROUTINE = ("command.sent", "command.acked")


def explanation(
    client: Client, names: Sequence[str], events: Sequence[EventView], wanted: Mapping[str, object]
) -> str:
    """`wanted` has the name and the fields of an event that was waited for, if one was."""
    lines = []
    if len(names) > _LEASES:
        lines.append(f"The last {_LEASES} of the test's {len(names)} leases:")
    names = names[-_LEASES:]
    for name in names:
        lines += _lease(client, client.lease(name))
    if offline := [node.id for node in client.status().nodes if not node.online]:
        lines.append(_cut(f"Offline: {', '.join(offline)}"))
    if wanted:
        lines += _near_misses(events, wanted)
    relevant = [each for each in events if _is_relevant(each, names, wanted)][-_EVENTS:]
    if relevant:
        lines += ["Last events:", *(f"  {_event(each)}" for each in relevant)]
    return "\n".join(lines)


def gist(error: str) -> str:
    """Its cause and its last line. The log below it has the rest."""
    lines = error.strip().splitlines()
    return ": ".join(lines[:1] + lines[1:][-1:])


def _lease(client: Client, lease: LeaseView) -> Iterator[str]:
    head = f"Lease {lease.id}: {'reserved' if lease.reserved else lease.state}"
    if any(lease.hosts):
        head += f" on {', '.join(host or '(no host)' for host in lease.hosts)}"
    if lease.starts_in_s is not None:
        head += f", starts in {format_duration(lease.starts_in_s)}"
    yield _cut(f"{head}; samples: {lease.data.stored}, files: {lease.data.files}")
    yield from (f"  {caveat}" for caveat in lease.caveats())
    for sample in deque(client.samples(lease.id), _SAMPLES):
        yield _cut(f"  {_clock(sample.time)} {sample.node} > {sample.value}")
    try:
        lines = sorted(client.logs(lease.id), key=lambda each: each.time)
    except UnsupportedError:
        lines = []
        yield from (_cut(f"  {text}") for text in lease.data.last_error.splitlines()[-_LINES:])
    for line in lines[-_LINES:]:
        mark = "|" if line.source == "program" else "*"
        yield _cut(f"  {_clock(line.time)} {line.node or '-'} {mark} {line.text}")


def _near_misses(events: Sequence[EventView], wanted: Mapping[str, object]) -> Iterator[str]:
    namesakes = [dict(each) for each in events if each.event == wanted["event"]]
    if not namesakes:
        yield f"There has been no {wanted['event']} at all."
    for key, value in wanted.items() if namesakes else ():
        seen = list(dict.fromkeys(repr(each[key]) for each in namesakes if key in each))
        if not seen:
            known = ", ".join(dict.fromkeys(key for each in namesakes for key in each))
            yield f"No {wanted['event']} has had a field {key!r}, only {known}."
        elif repr(value) not in seen:
            yield _cut(f"{wanted['event']} has come only with {key}={', '.join(seen)}.")


def _is_relevant(event: EventView, leases: Sequence[str], wanted: Mapping[str, object]) -> bool:
    """A live site has the doings of others too."""
    if event.event == wanted.get("event"):
        return True
    if event.request is not None:
        is_ours = event.request in leases or event.event == "request.rejected"
        return is_ours and event.event not in _ROUTINE
    return event.level is not Level.INFO or not event.event.startswith(("command.", "route."))


def _event(event: EventView) -> str:
    fields = event.model_dump(exclude={"timestamp", "level", "event"}, exclude_none=True)
    shown = " ".join(f"{key}={value}" for key, value in fields.items() if value != [])
    return _cut(f"{_clock(event.timestamp)} {event.event} {shown}")


def _clock(moment: datetime) -> str:
    return moment.astimezone().strftime("%H:%M:%S")


def _cut(line: str) -> str:
    line = printable(line.expandtabs(4))
    return line if len(line) <= _LONGEST else f"{line[:_LONGEST]}..."
