"""One change each that would get a rejected request admitted. None is given untried."""

import math
from collections.abc import Callable
from datetime import datetime

from controller.admission.earliest import Obstacles, Span, admitted, earliest
from controller.admission.quota import Allowance
from controller.admission.runs import Timing
from controller.model.ledger import Ledger
from controller.model.request import MAX_DURATION_S, Request
from controller.strategies.base import Refusal, Strategy
from controller.views import Suggestions

# Other requests wait meanwhile. Out of time, a suggestion is more modest or left out.
MOST_POINTS, _CPU_S = 100, 0.6
_PRECISION = 0.01  # of a duration or a rate


def suggest(
    ledger: Ledger,
    request: Request,
    strategy: Strategy,
    allowance: Allowance,
    timing: Timing,
    date: Callable[[float], datetime],
) -> Suggestions:
    deadline = strategy.busy_s() + _CPU_S

    def is_admitted(**changes: float) -> bool:
        if strategy.busy_s() > deadline:
            return False
        proposal = admitted(ledger, request.model_copy(update=changes), strategy, timing, allowance)
        return not isinstance(proposal.answer, Refusal)

    if len(request.points) > MOST_POINTS or not all(ledger.network.covering(request)):
        return Suggestions()
    span = Span(0, ledger.now_s + MAX_DURATION_S)
    later = earliest(ledger, request, strategy, timing, allowance, span, Obstacles())
    return Suggestions(
        start_in_s=math.ceil(later.timing.starts_s[0] - ledger.now_s) if later else None,
        start=date(later.timing.starts_s[0]) if later else None,
        duration_s=_largest(request.duration_s, lambda s: is_admitted(duration_s=s)),
        rate_bps=_largest(request.rate_bps, lambda bps: is_admitted(rate_bps=bps))
        if request.period_s is None
        else None,
    )


def suggest_extension(
    ledger: Ledger, request: Request, strategy: Strategy, allowance: Allowance, timing: Timing
) -> Suggestions:
    deadline = strategy.busy_s() + _CPU_S

    def is_admitted(extra_s: float) -> bool:
        if strategy.busy_s() > deadline or len(request.points) > MOST_POINTS:
            return False
        proposal = admitted(ledger, request, strategy, Timing(extra_s=extra_s), allowance)
        return not isinstance(proposal.answer, Refusal)

    return Suggestions(extra_s=_largest(timing.extra_s, is_admitted))


def _largest(refused: float, works: Callable[[float], bool]) -> float | None:
    """The largest whole number below `refused` that works, or one within the precision of it."""
    low, high = 1, math.ceil(refused)
    if high <= low or not works(float(low)):
        return None
    while high - low > max(1, _PRECISION * low):
        middle = (low + high) // 2
        low, high = (middle, high) if works(float(middle)) else (low, middle)
    return low
