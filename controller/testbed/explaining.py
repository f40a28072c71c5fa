"""Explains a failing test: its leases, logs and last events, or the name that it has misspelt."""

import difflib
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime

from controller.client import Client
from controller.errors import UnsupportedError
from controller.escaping import printable
from controller.model.times import format_duration
from controller.views import EventView, LeaseView, Level

_LEASES, _SAMPLES, _LINES, _EVENTS = 3, 3, 12, 10
_LONGEST = 200
_ROUTINE = ("command.sent", "command.acked")


def explanation(
    client: Client, names: Sequence[str], events: Sequence[EventView], wanted: Mapping[str, object]
) -> str:
    """Explain a failure. `wanted` has the name and fields of any event that was waited for."""
    lines = []
    if len(names) > _LEASES:
        lines.append(f"The last {_LEASES} of the test's {len(names)} leases:")
    names = names[-_LEASES:]
    for name in names:
        lines += _lease(client, client.lease(name))
    nodes = client.status().nodes
    if offline := [node.id for node in nodes if not node.online]:
        lines.append(_clip(f"Offline: {', '.join(offline)}"))
    if asleep := [node for node in nodes if node.asleep_until]:
        first_s = min(node.asleep_for_s or 0 for node in asleep)
        names_asleep = ", ".join(node.id for node in asleep)
        lines.append(_clip(f"Asleep, the first due in {format_duration(first_s)}: {names_asleep}"))
    if wanted:
        lines += _near_misses(events, wanted)
    relevant = [each for each in events if _is_relevant(each, names, wanted)][-_EVENTS:]
    if relevant:
        lines += ["Last events:", *(f"  {_event(each)}" for each in relevant)]
    return "\n".join(lines)


def gist(error: str) -> str:
    """Shorten an error to its first and last lines. The log below it has the rest."""
    lines = error.strip().splitlines()
    return ": ".join(lines[:1] + lines[1:][-1:])


def _lease(client: Client, lease: LeaseView) -> Iterator[str]:
    head = f"Lease {lease.id}: {'reserved' if lease.reserved else lease.state}"
    if any(lease.hosts):
        head += f" on {', '.join(host or '(no host)' for host in lease.hosts)}"
    if lease.starts_in_s is not None:
        head += f", starts in {format_duration(lease.starts_in_s)}"
    yield _clip(f"{head}; samples: {lease.data.stored}, files: {lease.data.files}")
    yield from (f"  {caveat}" for caveat in lease.caveats())
    for sample in deque(client.samples(lease.id), _SAMPLES):
        yield _clip(f"  {_clock(sample.time)} {sample.node} > {sample.value}")
    try:
        lines = sorted(client.logs(lease.id), key=lambda each: each.time)
    except UnsupportedError:
        lines = []
        yield from (_clip(f"  {text}") for text in lease.data.last_error.splitlines()[-_LINES:])
    for line in lines[-_LINES:]:
        mark = "|" if line.source == "program" else "*"
        yield _clip(f"  {_clock(line.time)} {line.node or '-'} {mark} {line.text}")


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
            yield _clip(f"{wanted['event']} has come only with {key}={', '.join(seen)}.")


def _is_relevant(event: EventView, leases: Sequence[str], wanted: Mapping[str, object]) -> bool:
    """Whether an event concerns this test. A live site also has other tenants' events."""
    if event.event == wanted.get("event"):
        return True
    if event.request is not None:
        is_ours = event.request in leases or event.event == "request.rejected"
        return is_ours and event.event not in _ROUTINE
    return event.level is not Level.INFO or not event.event.startswith(("command.", "route."))


def _event(event: EventView) -> str:
    fields = event.model_dump(exclude={"timestamp", "level", "event"}, exclude_none=True)
    shown = " ".join(f"{key}={value}" for key, value in fields.items() if value != [])
    return _clip(f"{_clock(event.timestamp)} {event.event} {shown}")


def _clock(moment: datetime) -> str:
    return moment.astimezone().strftime("%H:%M:%S")


def _clip(line: str) -> str:
    line = printable(line.expandtabs(4))
    return line if len(line) <= _LONGEST else f"{line[:_LONGEST]}..."


_LISTED = 12
_USUAL_FIELDS = (
    "request",
    "node",
    "nodes",
    "point",
    "points",
    "hosts",
    "source",
    "target",
    "reason",
)
_FIELD_ALIASES = {
    "lease": "request",
    "lease_id": "request",
    "request_id": "request",
    "node_id": "node",
}
# A test checks both lists against the source and the docs.
_JOURNALLED = """
    api.accept_failed api.crowded api.malformed api.stalled
    api.unencrypted batteries.assumed_full batteries.capped battery.corrected battery.empty
    battery.low battery.misses_service battery.replaced battery.sags bridge.lost
    bridge.restored broker.connected broker.lost broker.too_small clock.caught_up
    clock.uncertain command.acked command.refused command.repeated command.sent
    controller.started controller.stopped draw.learned events.lost extension.rejected files.lost
    gauge.doubted gauge.trusted lease.overdraws lease.rebooked node.renamed
    input.encoding_assumed lease.at_risk lease.cancelled lease.completed lease.degraded
    lease.expired lease.extended lease.failed lease.running lease.secured lease.updated
    link.doubted link.trusted links.assumed links.left_out links.one_way links.reloaded
    links.unknown_ids links.unmeasured maintenance.booked maintenance.cancelled mesh.detour
    mesh.fades
    message.malformed node.drained node.duplicate node.offline node.online node.other_board
    channel.chosen channel.kept channel.scanning
    node.unencrypted node.asleep node.kept_up node.missed node.stays_up
    upkeep.cancelled upkeep.done upkeep.failed upkeep.installing upkeep.ordered
    node.rebooted node.resumed node.unknown nodes.missing nodes.unreachable output.missing
    output.stray point.cut point.left_out point.moved point.resumed program.crashed
    request.admitted request.queued request.rejected request.scheduled reservation.late
    reservation.moved reservation.started route.changed routes.rebuilt run.ended run.incomplete
    runs.cancelled samples.lost season.overdue season.started site.rejected site.reloaded
    site.idle_life lease.rolled_back sensor.failed sensor.restored
    state.backing_up state.incomplete state.migrated store.failed store.recovered strategy.fallback
    survey.finished survey.started task.stray token.created token.revoked update.rejected
    quota.changed request.updated state.missing
"""
_ONLY_LOGGED = """
    agent.update_installed agent.update_kept agent.update_unused
    programs.python_unusable programs.ram_disk_mounted
    agent.refused agent.started battery.unreadable board.unreadable bridge.incomplete
    bridge.started console.unavailable demo.ready experiment.fallbacks experiment.interrupted
    experiment.progress experiment.started hook.failed library.message link.down link.failed
    link.up log.dropped mesh.joined mesh.stranger mesh.unknown_version mesh.wrong_key message.failed
    node.checked_in channel.found
    node.heartbeat nodes.started port.failed radio.lost radio.ready state.unreadable state.unsaved
    task.crashed task.started task.stopped
    agent.unheard agent.woke sleep.failed sleep.mishap sleep.proven sleep.too_short sleep.trial
    sleep.unproven
"""
JOURNAL_EVENTS, LOGGED_EVENTS = frozenset(_JOURNALLED.split()), frozenset(_ONLY_LOGGED.split())


def advice(name: object, known: Iterable[str]) -> str:
    names = sorted(map(str, known))
    if nearest := difflib.get_close_matches(str(name).lower(), names, n=1):
        return f"did you mean {nearest[0]!r}?"
    more = ", ..." if len(names) > _LISTED else ""
    return f"there are {', '.join(names[:_LISTED])}{more}" if names else "there are none"


def meant_field(key: str) -> str | None:
    """Return the usual event field that `key` is a misspelling of, if any."""
    near = difflib.get_close_matches(key, _USUAL_FIELDS, n=1, cutoff=0.8)
    return None if key in _USUAL_FIELDS else _FIELD_ALIASES.get(key) or next(iter(near), None)


def unknown_event(name: str) -> str:
    if name in LOGGED_EVENTS:
        return f"{name} is only logged, as by a node, and is never among the controller's events"
    (nearest,) = difflib.get_close_matches(name.lower(), sorted(JOURNAL_EVENTS), n=1, cutoff=0)
    return f"there is no event {name!r}; the nearest is {nearest!r}"
