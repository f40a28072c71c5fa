"""A decision as its tenant reads it: what was booked, why not, or what puts a booking at risk."""

import difflib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from controller import views
from controller.admission.decide import Decision
from controller.admission.recovery import closed_out
from controller.admission.runs import opened
from controller.model.boards import is_board_figure
from controller.model.draft import Budget, Draft, Shortfall
from controller.model.inventory import wanted_packages
from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.model.request import Request
from controller.model.times import format_duration

_NODES_IN_SUMMARY = 4
_NAMES_LISTED = 12
_CLOSE = 0.8  # the likeness of a name and its misspelling
_PACKAGE_ADVICE = "give the name that is imported, such as cv2 or PIL, or ask the operator for it"
_POOR_QUALITY = 0.5
_DEFAULT_POWER_W = Request.model_fields["power_w"].default
_PHRASES = {  # each with the least amount that it shows
    Budget.MAINTENANCE: ("is booked out for maintenance", 1),
    Budget.ASLEEP: ("is asleep, and can serve in {wait}", 1),
    Budget.EXCLUSIVE: ("has another lease, and one of the two is exclusive", 1),
    Budget.POINTS_PER_NODE: ("has reached points_per_node", 1),
    Budget.MEMORY: ("lacks {amount:,.0f} kB of memory", 1),
    Budget.CPU: ("lacks {amount:,.1f} MIPS", 0.1),
    Budget.ENERGY: ("lacks {amount:,.1f} J", 0.1),
    Budget.AIRTIME: ("lacks {amount:.1%} of airtime", 0.001),
}

# Why a node is not available, in words that follow its id. The ledger knows only that it is not.
Excuse = Callable[[str], str]


def blocked_points(decision: Decision, excuse: Excuse | None = None) -> list[views.BlockedPoint]:
    """The points that have no room once the others have taken theirs, with all that blocks them.

    Other leases stay where they are. Of a repeat, it is about the run that was refused.
    """
    if decision.refusal or unknown_name(decision.ledger, decision.request):
        return []
    request = decision.request
    draft, runs = opened(decision.ledger, request, decision.timing)
    for run in runs:
        name, blocked = run.name, _fill(draft, run.name)
        if run.number >= decision.refused_run:
            break
    in_range = draft.network.covering(request, reachable_only=False)
    found = []
    for point in sorted(blocked)[: views.MAX_POINTS_EXPLAINED]:
        hosts = [_blocked_host(draft, name, point, host, excuse) for host in in_range[point]]
        place, text = (
            draft.network.place_of(request.points[point]),
            _headline(request, point, hosts),
        )
        found.append(views.BlockedPoint(point=point, position=place, hosts=hosts, text=text))
    return found


def _fill(draft: Draft, name: str) -> list[int]:
    """Returns the points that find no host. Those with fewest candidates choose first."""
    request, blocked = draft.ledger.leases[name].request, []
    candidates = draft.ledger.leases[name].candidates
    points = set(range(len(candidates))) - set(request.shunned.left_out if request.shunned else ())
    for point in sorted(points, key=lambda point: (len(candidates[point]), point)):
        home = draft.home(name, point)
        hosts = sorted(candidates[point], key=lambda host: (host != home, draft.network.hops[host]))
        host = next((host for host in hosts if draft.fits(name, point, host)), None)
        if host is None:
            blocked.append(point)
        else:
            draft.place(name, point, host)
    return blocked


def rejection_reason(decision: Decision, blocked: list[views.BlockedPoint] | None = None) -> str:
    """The reason in one line, about the first blocked point."""
    blocked = blocked_points(decision) if blocked is None else blocked
    if unknown := unknown_name(decision.ledger, decision.request):
        return unknown
    if decision.refusal or not blocked:
        cause = (
            decision.refusal or f"{decision.strategy} found no hosts for all the points together"
        )
    else:
        first = blocked[0]
        cause = f"{first.text}: {_causes(first.hosts)}" if first.hosts else first.text
    return _which_run(decision) + cause


def _energy_hint(decision: Decision) -> str:
    """Why energy is lacking and what to do, if the cause is the default `power_w` or a board.

    The request is tried again with less, to see what the lack depends on. Clients send every
    field, so a stated 0.2 W counts as the default.
    """
    if not _short_batteries(decision, power_w=0):
        return _power_hint(decision.request)
    if short := _short_batteries(decision, power_w=0, rate_bps=0):
        drained = (battery.node for battery in short if battery.cannot_idle)
        return next((_idle_hint(decision.ledger, node) for node in drained), "")
    # Sending the data takes too much. The power may do so as well.
    return _power_hint(decision.request) if _short_batteries(decision, rate_bps=0) else ""


class _ShortBattery(NamedTuple):
    node: int
    cannot_idle: bool  # its board alone would draw more than it has to spare


def _short_batteries(decision: Decision, **changes: float) -> list[_ShortBattery]:
    """For the request with these changes, those of the first blocked point that lacks energy."""
    draft, runs = opened(
        decision.ledger, decision.request.model_copy(update=changes), decision.timing
    )
    for run in runs:
        span_s = max(run.start_s, draft.ledger.now_s), run.end_s
        for point in _fill(draft, run.name):
            short = [
                _ShortBattery(
                    node, draft.ledger.added_baseline_j(node, *span_s) > draft.spendable_j(node)
                )
                for host in draft.ledger.leases[run.name].candidates[point]
                for budget, node, _ in draft.shortfalls(run.name, point, host)
                if budget is Budget.ENERGY
            ]
            if short:
                return short
    return []


def _power_hint(request: Request) -> str:
    if request.power_w != _DEFAULT_POWER_W:
        return ""
    return (
        f"energy is lacking because power_w is at its default of {request.power_w:g} W, the "
        "paper's camera application; set power_w to what your sensing adds to the board's own draw"
    )


def _idle_hint(ledger: Ledger, node: int) -> str:
    idle_w, sleep_w = ledger.baseline.of(node)
    draw = f"{idle_w:.3g} W when idle"
    if is_board_figure(ledger.network.nodes[node].board, idle_w):
        draw += " (unmeasured)"
    if sleep_w and f"{sleep_w:.3g}" != f"{idle_w:.3g}":
        draw += f" and {sleep_w:.3g} W asleep"
    return (
        f"{ledger.network.ids[node]} itself draws {draw}, and its battery has too little to spare "
        "for that, whatever power_w is; end the lease sooner, or ask the operator for a larger "
        "battery or mains"
    )


def lack_of_host(ledger: Ledger, name: str, point: int, excuse: Excuse) -> str:
    """What keeps a point of a lease from each node that covers it."""
    draft, asked = Draft(ledger), ledger.leases[name].request.points[point]
    if isinstance(asked, str) and asked not in ledger.network.index:
        return f"{asked} has left the site"
    in_range = ledger.network.covering(ledger.leases[name].request, reachable_only=False)[point]
    return _causes([_blocked_host(draft, name, point, host, excuse) for host in in_range])


def awaited_host(ledger: Ledger, name: str, point: int) -> int | None:
    """The first sleeping host that could take an open point before its lease ends, if any."""
    draft, lease = Draft(ledger), ledger.leases[name]
    for host in sorted(lease.candidates[point], key=ledger.ready_s) if ledger.asleep else ():
        budgets = {each.budget for each in draft.shortfalls(name, point, host)}
        if budgets == {Budget.ASLEEP} and ledger.ready_s(host) < lease.end_s:
            return host
    return None


def refused_run(decision: Decision) -> tuple[int, float] | None:
    """The run of a repeat that does not fit, counted from 1, and its start."""
    if (run := decision.refused_run) < 0 or decision.request.times == 1:
        return None
    starts_s = decision.timing.starts_s
    return run + 1, starts_s[run - decision.timing.first_run] if starts_s else decision.ledger.now_s


def _which_run(decision: Decision) -> str:
    if not (refused := refused_run(decision)):
        return ""
    wait_s = refused[1] - decision.ledger.now_s
    when = f", in {format_duration(wait_s)}," if wait_s >= 1 else ""
    return f"run {refused[0]} of {decision.request.times}{when} does not fit: "


def unknown_name(ledger: Ledger, request: Request) -> str:
    """The error for a node, sensor, tag or package that the site does not have, if one is named."""
    ids, nodes = ledger.network.index, ledger.network.nodes
    for name in request.points:
        if isinstance(name, str) and name not in ids:
            nearest = difflib.get_close_matches(name, ids, n=1, cutoff=0.5)
            return f"no node has the id {name!r}" + "".join(
                f"; did you mean {n!r}?" for n in nearest
            )
    return (
        _unlisted("sensor", [*filter(None, [request.sensor])], (node.sensors for node in nodes))
        or _unlisted("tag", request.tags, (node.tags for node in nodes))
        or _not_installed(ledger, request)
    )


def _unlisted(kind: str, asked: Sequence[str], by_node: Iterable[Iterable[str]]) -> str:
    known = {name for names in by_node for name in names} if asked else set()
    if (unknown := next((name for name in asked if name not in known), None)) is None:
        return ""
    nearest_first = sorted(known, key=lambda name: (-_likeness(name, unknown), name))
    listed = ", ".join(map(repr, nearest_first[:_NAMES_LISTED])) or "none"
    more = f", and {unsaid} more" if (unsaid := len(known) - _NAMES_LISTED) > 0 else ""
    return f"no node has the {kind} {unknown!r}; the site has {listed}{more}"


def _not_installed(ledger: Ledger, request: Request) -> str:
    if not (ledger.inventory.packages and (wanted := wanted_packages(request))):
        return ""
    known = {name for names in ledger.inventory.packages.values() for name in names}
    if not (lacking := [name for name in wanted if name not in known]):
        return ""
    alike = (name for name in sorted(known) if _likeness(name, lacking[0]) >= _CLOSE)
    advice = next((f"did you mean {name!r}?" for name in alike), _PACKAGE_ADVICE)
    return (
        f"no node can import {', '.join(map(repr, lacking))}, and `vsn node list` shows what "
        f"they can; {advice}"
    )


def equipment(request: Request) -> str:
    """The sensor and tags that a request asks of its hosts, in words. Empty if there are none."""
    sensor = [f"sensor {request.sensor!r}"] if request.sensor else []
    return " and ".join([*sensor, *(f"tag {tag!r}" for tag in request.tags)])


def _likeness(a: str, b: str) -> float:
    return difflib.SequenceMatcher(a=a.casefold(), b=b.casefold()).ratio()


def _headline(request: Request, point: int, hosts: list[views.BlockedHost]) -> str:
    budgets = {obstacle.budget for host in hosts for obstacle in host.obstacles}
    lacking, needs = "host" if budgets == {Budget.INVENTORY} else "room", equipment(request)
    if isinstance(asked := request.points[point], str):
        verb = "does not have the" if request.tags else "has no"
        lack = f"{asked}, which point {point} names, {verb} {needs}"
        return f"no {lacking} for point {point} on {asked}" if hosts else lack
    place = "point {} at ({:g}, {:g})".format(point, *asked)
    uncovered = f"no node{needs and ' with '}{needs} covers {place}"
    return f"no {lacking} for {place}" if hosts else uncovered


def _causes(hosts: list[views.BlockedHost]) -> str:
    causes = [
        obstacle.text
        if obstacle.text.startswith(f"{host.node} ")
        else f"for {host.node}, {obstacle.text}"
        for host in hosts
        for obstacle in host.obstacles[:1]
    ]
    if (unsaid := len(causes) - _NODES_IN_SUMMARY) > 0:
        causes[_NODES_IN_SUMMARY:] = [f"and {unsaid} more"]
    return "; ".join(causes)


def _blocked_host(
    draft: Draft, name: str, point: int, host: int, excuse: Excuse | None
) -> views.BlockedHost:
    # A sleep ends by itself, so whatever else is in the way goes first.
    found = sorted(draft.shortfalls(name, point, host), key=lambda s: s.budget is Budget.ASLEEP)
    node = draft.network.ids[host]
    if found and found[0].budget is Budget.INVENTORY:
        text = f"{node} {draft.lack(name, point, host)}"
        obstacles = [views.Obstacle(budget=Budget.INVENTORY, node=node, amount=1, text=text)]
    else:
        obstacles = [_obstacle(draft.network, host, each, excuse) for each in found]
    return views.BlockedHost(node=node, obstacles=obstacles)


def _obstacle(
    network: Network, host: int, shortfall: Shortfall, excuse: Excuse | None
) -> views.Obstacle:
    budget, node, amount = shortfall
    subject = culprit = network.ids[node]
    remark = ""
    if budget is Budget.COVERAGE:
        state = excuse(culprit) if excuse else "reaches no sink"
        return views.Obstacle(
            budget="availability", node=culprit, amount=1, text=f"{culprit} {state}"
        )
    if budget is Budget.AIRTIME:
        subject = _link(network, node)
        weakest = min(network.routes[host].nodes, key=network.quality.item)
        if weakest != node and network.quality[weakest] < _POOR_QUALITY:
            remark = f", with {_link(network, weakest)} on the route"
    elif node != host:
        subject = f"relay {culprit}"
    phrase, least = _PHRASES[budget]
    wait = format_duration(math.ceil(amount)) if budget is Budget.ASLEEP else ""
    text = f"{subject} {phrase.format(amount=max(amount, least), wait=wait)}{remark}"
    return views.Obstacle(budget=budget, node=culprit, amount=round(amount, 6), text=text)


def _link(network: Network, sender: int) -> str:
    name = f"link {network.ids[sender]} to {network.ids[network.parent[sender]]}"
    quality = network.quality[sender]
    return f"{name} (quality {quality:.0%})" if quality < _POOR_QUALITY else name


def risks_by_run(ledger: Ledger, excuse: Excuse) -> dict[str, dict[int, str]]:
    """The first risk of each run that has one, by the request's id and the run's number.

    A point with no host right now is a fault, not a risk.
    """
    found: dict[str, dict[int, str]] = {}
    for name, text in _risks(ledger, excuse):
        lease = ledger.leases[name]
        which = f"run {lease.run + 1}: " if lease.request.times > 1 else ""
        found.setdefault(lease.request.id, {}).setdefault(lease.run, which + text)
    return found


def _risks(ledger: Ledger, excuse: Excuse) -> Iterator[tuple[str, str]]:
    ids, explained = ledger.network.ids, set()
    for name, lease in ledger.leases.items():
        for point in lease.open_points():
            plan = lease.plans[point]
            if plan or lease.start_s > ledger.now_s:
                after = f" after {ids[plan[-1].host]}" if plan else ""
                is_first = lease.request.id not in explained  # the search for causes is slow
                causes = lack_of_host(ledger, name, point, excuse) if is_first else ""
                yield name, f"point {point} has no host{after}{causes and ': '}{causes}"
                explained.add(lease.request.id)
                break
    for node in ledger.overpromised():
        for name, point in ledger.dependants(node):
            yield name, f"the battery of {ids[node]} may not last for point {point}"
    for stay, node in closed_out(ledger):
        role = "host" if node == stay.host else "relay"
        text = f"{ids[node]}, the {role} of point {stay.point}, is booked out for maintenance"
        yield stay.name, text


def waits_for(ledger: Ledger, name: str) -> list[str]:
    """The sleeping nodes whose check-in a lease starts at, if it asked to start at once.

    A strategy may put it off for their sake, and then choose other hosts that are free by then.
    """
    lease, network = ledger.leases[name], ledger.network
    is_dated = lease.run or lease.request.start or lease.request.start_in_s
    if is_dated or lease.start_s <= ledger.now_s:
        return []

    def sleepers(hosts: Iterable[int]) -> list[str]:
        ids = dict.fromkeys(network.ids[n] for host in hosts for n in network.routes[host].nodes)
        return [each for each in ids if ledger.asleep.get(each, 0) > ledger.now_s]

    chosen = sleepers(plan[0].host for plan in lease.plans if plan)
    return chosen or sleepers(host for hosts in lease.candidates for host in hosts)


def outcome_of(before: Ledger, decision: Decision, excuse: Excuse | None = None) -> views.Outcome:
    name, after, network = decision.request.id, decision.ledger, decision.ledger.network
    outcome = views.Outcome(
        id=name,
        admitted=decision.admitted,
        strategy=decision.strategy,
        decision_ms=round(decision.elapsed_ms, 2),
        fallback=decision.fallback,
    )
    if not decision.admitted:
        outcome.blocked = blocked_points(decision, excuse)
        outcome.reason = rejection_reason(decision, outcome.blocked)
        hosts = (host for point in outcome.blocked for host in point.hosts)
        if any(each.budget == Budget.ENERGY for host in hosts for each in host.obstacles):
            outcome.hint = _energy_hint(decision)
            outcome.reason += outcome.hint and f"; {outcome.hint}"
        return outcome

    outcome.hosts = after.first_host_ids(name)
    outcome.routes = [
        [network.ids[node] for node in network.routes[plan[0].host].nodes] if plan else []
        for plan in after.leases[name].plans
    ]
    outcome.moves = [views.MoveView(**move._asdict()) for move in decision.moves]
    outcome.woken = list(decision.woken)
    outcome.waits_for = waits_for(after, name)
    outcome.energy = [
        views.EnergyView(
            node=network.ids[node],
            cost_j=round(cost_j, 1),
            left_j=round(after.residual_j[node], 1),
        )
        for node in np.flatnonzero(after.residual_j != before.residual_j).tolist()
        if abs(cost_j := before.residual_j[node] - after.residual_j[node]) > 1e-6
    ]
    return outcome
