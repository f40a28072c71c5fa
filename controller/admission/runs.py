"""A request's runs, opened in a draft so that they can be placed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from controller.model.draft import Draft
from controller.model.lease import later_run
from controller.model.ledger import Ledger
from controller.model.request import Request


class Timing(NamedTuple):
    """When the runs start. With no starts, a new lease begins now and a held one stays put."""

    starts_s: Sequence[float] = ()  # of each run; one that has passed means now
    extra_s: float = 0  # by which the first of them ends later
    first_run: int = 0  # the number of the run that starts first
    may_wait: bool = False  # for sleeping hosts, since the tenant named no start


class Run(NamedTuple):
    name: str
    number: int
    start_s: float
    end_s: float
    new_from_s: float  # from when on it holds more than before


def runs(ledger: Ledger, request: Request, timing: Timing) -> list[Run]:
    """The runs that have to be placed. An extension leaves later runs as they are."""
    held = ledger.leases.get(request.id)
    if held is None or timing.starts_s:
        starts_s = [max(start_s, ledger.now_s) for start_s in timing.starts_s or [ledger.now_s]]
        ends_s = [start_s + request.duration_s for start_s in starts_s]
        ends_s[0] += timing.extra_s
        spans = zip(starts_s, map(min, ends_s, [*starts_s[1:], math.inf]), strict=True)
        return [
            Run(
                request.id if number == timing.first_run else later_run(request.id, number),
                number,
                start_s,
                end_s,
                start_s,
            )
            for number, (start_s, end_s) in enumerate(spans, timing.first_run)
        ]
    found = [Run(request.id, held.run, held.start_s, held.end_s + timing.extra_s, held.end_s)]
    if held.request != ledger.network.site.booked(request):
        later = [(name, ledger.leases[name]) for name in ledger.runs_of(request.id)[1:]]
        next_starts_s = [*(each.start_s for _, each in later[1:]), math.inf]
        found += [
            Run(
                name,
                each.run,
                each.start_s,
                min(each.start_s + request.duration_s, next_s),
                each.end_s,
            )
            for (name, each), next_s in zip(later, next_starts_s, strict=False)
        ]
    return found


def undated(request: Request, timing: Timing, now_s: float) -> Request:
    """The request with a delay in place of its start date, for a strategy to learn from."""
    if request.start is None or not timing.starts_s:
        return request
    return request.model_copy(
        update={"start": None, "start_in_s": max(timing.starts_s[0] - now_s, 0)}
    )


def opened(ledger: Ledger, request: Request, timing: Timing) -> tuple[Draft, list[Run]]:
    """A draft in which these runs have no hosts yet. They replace what the ledger has of them."""
    draft, wanted = Draft(ledger), runs(ledger, request, timing)
    # A noisy gauge's margin is closed to requests. Leases that get into trouble may use it.
    draft.reserve_j = draft.reserve_j + ledger.baseline.margin_j
    for name in ledger.runs_of(request.id) if timing.starts_s else [run.name for run in wanted]:
        if name in ledger.leases:
            for point in range(len(request.points)):
                draft.lift(name, point)
    if timing.starts_s:
        for name in ledger.runs_of(request.id):
            draft.discard(name)
    for name, number, start_s, end_s, _ in wanted:
        draft.open(request, end_s, start_s, number, name)
    return draft, wanted
