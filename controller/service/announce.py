"""Decisions and their consequences, as operators read them in the log."""

from controller.admission.decision import Decision, Move
from controller.admission.explain import rejection_reason
from controller.model.network import Network
from controller.service.journal import EventLog
from controller.service.records import LeaseRecord
from controller.views import LeaseState, MoveView, Outcome

log = EventLog(__name__)


def decision(made: Decision) -> Outcome:
    name = made.request.id
    outcome = Outcome(
        id=name,
        admitted=made.admitted,
        strategy=made.strategy,
        decision_ms=round(made.elapsed_ms, 2),
        hosts=list(made.ledger.host_ids(name)) if made.admitted else [],
        moves=[MoveView(**move._asdict()) for move in made.moves],
        woken=list(made.woken),
        reason="" if made.admitted else rejection_reason(made),
        fallback=made.fallback,
    )
    fallback(made)
    how = {"request": name, "strategy": made.strategy, "decision_ms": outcome.decision_ms}
    if made.admitted:
        moves = [f"{m.request}[{m.point}]: {m.source} -> {m.target}" for m in made.moves]
        log.info("request.admitted", **how, hosts=outcome.hosts, moves=moves)
    else:
        log.info("request.rejected", **how, reason=outcome.reason)
    return outcome


def fallback(made: Decision) -> None:
    if made.fallback:
        log.warning("strategy.fallback", request=made.request.id, reason=made.fallback)


def move(moved: Move, cause: str) -> None:
    log.info("point.moved", **moved._asdict(), cause=cause)


def ending(record: LeaseRecord) -> None:
    is_planned = record.state in (LeaseState.COMPLETED, LeaseState.CANCELLED)
    why = {"reason": record.reason} if record.reason else {}
    (log.info if is_planned else log.warning)(f"lease.{record.state}", request=record.id, **why)


def routes(network: Network) -> None:
    log.info("routes.rebuilt", in_service=int(network.reachable.sum()), out=len(network.excluded))
    unreachable(network)


def unreachable(network: Network) -> None:
    if nodes := network.unreachable():
        log.warning("nodes.unreachable", count=len(nodes), nodes=nodes[:20])


def battery(node: str, change_j: float, is_new: bool) -> None:
    if is_new:
        log.info("battery.replaced", node=node, change_j=round(change_j))
    else:
        log.info("battery.corrected", node=node, change_j=round(change_j))
