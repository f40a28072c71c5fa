"""A decision, as a tenant reads it in a terminal."""

from collections.abc import Iterator

from controller.cli.output import print_table
from controller.model.duration import format_duration
from controller.views import LeaseState, MoveView, Outcome


def print_outcome(outcome: Outcome, yes: str, no: str, in_full: bool = False) -> None:
    if outcome.repeated:
        advice = (
            "; give it another id to run it again"
            if outcome.state and outcome.state.is_final
            else ""
        )
        print(f"{outcome.id}: submitted before, and {outcome.state}{advice}")
    elif outcome.admitted:
        print(f"{outcome.id}: {yes} ({outcome.strategy}, {outcome.decision_ms:g} ms)")
        for point, (host, *onward) in enumerate(outcome.routes):
            via = f", via {' > '.join(onward)}" if onward else ""
            print(f"  point {point} on {host}{via}")
        for move in outcome.moves:
            print(f"  {describe_move(move)}")
    else:
        verdict = "queued" if outcome.state is LeaseState.QUEUED else no
        print(f"{outcome.id}: {verdict}{'' if outcome.blocked else f': {outcome.reason}'}")
        for line in (*_obstacles(outcome), *_advice(outcome)):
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


def _obstacles(outcome: Outcome) -> Iterator[str]:
    for blocked in outcome.blocked:
        place = "point {} at ({:g}, {:g})".format(blocked.point, *blocked.position)
        yield f"no room for {place}:" if blocked.hosts else f"no node covers {place}"
        for host in blocked.hosts:
            causes = (obstacle.text.removeprefix(f"{host.node} ") for obstacle in host.obstacles)
            yield f"  {host.node}: {'; '.join(causes)}"


def _advice(outcome: Outcome) -> Iterator[str]:
    advice = outcome.suggestions
    if advice.start_in_s is not None:
        wait = format_duration(advice.start_in_s)
        yield f"it fits in {wait}, unless others come first: use --queue"
    if advice.duration_s is not None:
        length = format_duration(advice.duration_s)
        yield f"it fits now with duration_s = {advice.duration_s:.0f} ({length})"
    if advice.rate_bps is not None:
        yield f"it fits now with rate_bps = {advice.rate_bps:.0f}"
