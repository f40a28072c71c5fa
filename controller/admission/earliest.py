"""The earliest start at which a request is admitted, for the queue and for suggestions."""

import time
from collections.abc import Iterator

from controller.admission.decide import Proposal, judge, propose
from controller.admission.quota import Allowance
from controller.admission.runs import Timing, runs
from controller.model.ledger import Ledger
from controller.model.request import Request
from controller.strategies.base import Refusal, Strategy
from controller.strategies.first_fit import FirstFit

# Other requests wait meanwhile. Out of time, only the last start is still tried.
_CPU_S = 0.5


def admitted(
    ledger: Ledger, request: Request, strategy: Strategy, timing: Timing, allowance: Allowance
) -> Proposal:
    """The strategy's proposal if the quota and the ledger pass it too, or else a refusal."""
    if objection := allowance.objection(request, runs(ledger, request, timing)):
        return Proposal(request, Refusal(objection), strategy.name, 0, timing=timing)
    proposal = propose(ledger, request, strategy, timing, learn=False)
    decision = allowance.applied(ledger, judge(ledger, proposal))
    if decision.admitted or isinstance(proposal.answer, Refusal):
        return proposal
    return Proposal(request, Refusal(decision.refusal), strategy.name, 0, timing=timing)


def earliest(
    ledger: Ledger,
    request: Request,
    strategy: Strategy,
    timing: Timing,
    allowance: Allowance,
    latest_s: float,
) -> Proposal | None:
    """With all runs put off alike, so that the first starts after `timing`'s and by `latest_s`.

    A quick first fit looks for room, and the strategy is asked only where there is some.
    """
    starts_s = timing.starts_s or [ledger.now_s]
    offsets_s = [start_s - starts_s[0] for start_s in starts_s]
    ends_s = set(_ends_s(ledger, request, allowance))
    firsts_s = {end_s - offset_s for end_s in ends_s for offset_s in offsets_s}
    tries_s = sorted(at_s for at_s in firsts_s if max(starts_s[0], ledger.now_s) < at_s <= latest_s)
    deadline = time.thread_time() + _CPU_S
    for first_s in tries_s:
        if time.thread_time() > deadline and first_s != tries_s[-1]:
            continue
        later = Timing([first_s + offset_s for offset_s in offsets_s])
        for asked in (FirstFit(), strategy):
            proposal = admitted(ledger, request, asked, later, allowance)
            if isinstance(proposal.answer, Refusal):
                break
        else:
            return proposal
    return None


def _ends_s(ledger: Ledger, request: Request, allowance: Allowance) -> Iterator[float]:
    """Room comes only when something ends, and only from what shares a node or a link."""
    network = ledger.network
    hosts = {host for each in network.covering(request) for host in each}
    for host in hosts.union(*(network.overlaps.of(host, ledger.stays).hosts for host in hosts)):
        yield from (stay.to_s for stay in ledger.stays[host] if stay.name != request.id)
    yield from (closure.to_s for closure in ledger.closures)
    yield from (each.to_s for each in allowance.taken)
