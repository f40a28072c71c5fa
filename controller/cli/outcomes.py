"""A decision, as a tenant reads it in a terminal."""

import re
from collections.abc import Iterator

from controller.cli.output import date, print_table
from controller.escaping import printable
from controller.model.duration import format_duration
from controller.views import MAX_POINTS_EXPLAINED, LeaseState, MoveView, Outcome

_POINTS_SHOWN, _HOSTS_SHOWN = 3, 4


def print_outcome(
    outcome: Outcome,
    yes: str,
    no: str,
    in_full: bool = False,
    explain: bool = False,
    may_queue: bool = False,
) -> None:
    if outcome.repeated:
        advice = (
            "; give it another id to run it again"
            if outcome.state and outcome.state.is_final
            else ""
        )
        if outcome.state is LeaseState.FAILED:
            advice = "; `vsn update` starts it again"
        state = "reserved" if outcome.admitted and outcome.starts_at else outcome.state
        print(f"{outcome.id}: submitted before, and {state}{advice}", *_times(outcome), sep="\n  ")
    elif outcome.admitted:
        print(
            f"{outcome.id}: {yes} ({outcome.strategy}, {outcome.decision_ms:g} ms)",
            *_times(outcome),
            sep="\n  ",
        )
        for point, route in enumerate(outcome.routes):
            via = f", via {' > '.join(route[1:])}" if route[1:] else ""
            print(f"  point {point} on {route[0] if route else 'no host yet'}{via}")
        for each in outcome.handovers:
            print(
                f"  point {each.point} goes on from {each.source} to {each.target} {date(each.at)}"
            )
        for move in outcome.moves:
            print(f"  {describe_move(move)}")
    else:
        verdict = "queued" if may_queue and outcome.state is LeaseState.QUEUED else no
        print(f"{outcome.id}: {verdict}{'' if outcome.blocked else f': {outcome.reason}'}")
        lines = [*_obstacles(outcome, explain), *_advice(outcome, is_queued=verdict != no)]
        if outcome.blocked and (run := re.match(r"run \d+ of .*? does not fit", outcome.reason)):
            lines.insert(0, f"{run[0]}:")
        for line in lines:
            print(f"  {line}")
    if in_full and outcome.woken:
        print(f"  wakes {', '.join(outcome.woken)}")
    if in_full and outcome.energy:
        print()
        rows = ([e.node, f"{e.cost_j:,.1f} J", f"{e.left_j:,.0f} J"] for e in outcome.energy)
        print_table(["battery", ">pays", ">left after all leases"], rows)


def describe_move(move: MoveView) -> str:
    point = f"point {move.point} of {move.request}" if move.request else "another tenant's point"
    if move.source and move.target:
        return f"{point} moves from {move.source} to {move.target}"
    return f"{point} goes to {move.target}" if move.target else f"{point} has no host left"


def _obstacles(outcome: Outcome, explain: bool) -> Iterator[str]:
    """Points that nobody covers go first, since no waiting mends those."""
    points = sorted(outcome.blocked, key=lambda blocked: bool(blocked.hosts))
    most_points, most_hosts = (None, None) if explain else (_POINTS_SHOWN, _HOSTS_SHOWN)
    for blocked in points[:most_points]:
        text = blocked.text or f"no host for point {blocked.point}"  # an older controller has none
        yield printable(f"{text}:" if blocked.hosts else text)
        for host in (shown := blocked.hosts[:most_hosts]):
            causes = (obstacle.text.removeprefix(f"{host.node} ") for obstacle in host.obstacles)
            yield f"  {host.node}: {'; '.join(causes)}"
        if unsaid := len(blocked.hosts) - len(shown):
            yield f"  and {unsaid} more, which --explain lists"
    if unsaid := len(points) - len(points[:most_points]):
        yield f"further blocked points: {unsaid}, which --explain lists"
    if len(points) == MAX_POINTS_EXPLAINED:
        yield f"only the first {MAX_POINTS_EXPLAINED} blocked points are counted"


def _times(outcome: Outcome) -> Iterator[str]:
    if outcome.starts_at:
        yield f"starts {date(outcome.starts_at)}, in {format_duration(outcome.starts_in_s or 0)}"
    if outcome.runs:
        yield f"{len(outcome.runs)} runs, the last from {date(outcome.runs[-1])}"


def _advice(outcome: Outcome, is_queued: bool) -> Iterator[str]:
    advice = outcome.suggestions
    if is_queued and outcome.starts_at:
        yield from (f"it has a place: {line}, or sooner" for line in _times(outcome))
    elif advice.start_in_s is not None:
        how = ": use --queue"
        if is_queued:
            how = ", which is too late for a place in the queue"
        elif advice.start:
            how = f": use --start '{advice.start.astimezone():%Y-%m-%d %H:%M:%S}'"
        yield f"it fits in {format_duration(advice.start_in_s)}{how}"
    if advice.duration_s is not None:
        length = format_duration(advice.duration_s)
        yield f"it fits with duration_s = {advice.duration_s:.0f} ({length})"
    if advice.rate_bps is not None:
        yield f"it fits with rate_bps = {advice.rate_bps:.0f}"
