"""Keeping leases served when the network changes under them."""

from collections.abc import Callable, Iterable, Iterator, Set

from controller.model import profile
from controller.model.draft import Draft
from controller.model.lease import Closure, Stay
from controller.model.ledger import Key, Ledger
from controller.strategies.greedy import place_point
from controller.strategies.handovers import Rank, carry_on, complete, place_in_turns


def unhosted(ledger: Ledger) -> set[Key]:
    """The points that lack a host for some of their time."""
    return {(name, point) for name, lease in ledger.leases.items() for point in lease.open_points()}


def refill(
    ledger: Ledger, still_awake: Set[str], avoided_by: Callable[[str], frozenset[int]]
) -> Ledger:
    """Find hosts for as many points that lack one as the greedy can: what runs, then the oldest.

    Leases that draw more than they declared come last.
    A point that none can carry to its end is served for as long as any can.
    The nodes in `still_awake` lost their duties an instant ago, and need no waking.
    """
    draft = Draft(ledger)
    for name, lease in sorted(
        ledger.leases.items(),
        key=lambda each: (each[1].request.overdraws, each[1].start_s > ledger.now_s),
    ):
        for point in lease.open_points():
            draft.detour = avoided_by(lease.request.id)
            if not lease.plans[point]:
                if not place_point(draft, name, point):
                    carry_on(draft, name, point)
                continue
            anew = draft.copy()
            anew.lift(name, point)
            if _from_home(anew, name, point):
                draft = anew
            else:
                carry_on(draft, name, point)
    network = ledger.network
    for node in (network.index[name] for name in still_awake & network.index.keys()):
        if draft.ledger.is_awake(node) and not ledger.is_awake(node):
            draft.ledger.residual_j[node] += network.wake_j[node]
    return draft.ledger


def relieve(ledger: Ledger, lookahead_s: float) -> Ledger:
    """Move points off the routes of batteries that will not last, or hand them over in time.

    Points that draw more than they declared go first, even if they have nowhere to go. Then goes
    what has not begun, since that interrupts nothing, and then the hungriest. Those stay if they
    must, until the battery is within `lookahead_s` of its reserve.
    """
    for node in ledger.overpromised():
        ledger = _curb_overdrawers(ledger, node)
        served, network = ledger.served[node], ledger.network
        reserve_j = network.reserve_j[node]
        draw_w = sum(served.values()) + ledger.baseline.idle_w[node]
        is_spent = ledger.energy_j(node) - reserve_j <= draw_w * lookahead_s
        behind = frozenset(network.behind([node]))
        ahead = sorted((each.stay for each in ledger.expected[node]), reverse=True)
        keys = [(stay.name, stay.point) for stay in ahead]
        for key in dict.fromkeys(keys + sorted(served, key=lambda key: -served[key])):
            if ledger.residual_j[node] >= reserve_j:
                break
            if relieved := _relieved(ledger, key, behind):
                ledger = relieved
            elif is_spent and key in ledger.served[node]:
                ledger = ledger.copy()
                ledger.release(*key)
    return ledger


def moved_off(ledger: Ledger, key: Key, avoided: frozenset[int]) -> Ledger | None:
    """The ledger with a point on other hosts than these, or None if it has nowhere to go."""
    for place in (place_point, _from_home):
        draft = Draft(ledger)
        draft.lift(*key)
        draft.detour = avoided
        if place(draft, *key):
            return draft.ledger
    return None


def closed_out(
    ledger: Ledger, closures: Iterable[Closure] | None = None
) -> Iterator[tuple[Stay, int]]:
    """Each stay that needs a node while that is booked out, with the node."""
    network = ledger.network
    for nodes, from_s, to_s, *_ in ledger.closures if closures is None else closures:
        if to_s <= ledger.now_s:
            continue
        closed = {network.index[name] for name in nodes & network.index.keys()}
        for host, stays in enumerate(ledger.stays):
            hit = closed.intersection(network.routes[host].nodes) if stays else ()
            for stay in profile.during(stays, from_s, to_s) if hit else ():
                yield stay, host if host in hit else min(hit)


def sidestep(ledger: Ledger) -> Ledger:
    """Plan points around maintenance that lies ahead. One that cannot be keeps what it has."""
    for key in dict.fromkeys((stay.name, stay.point) for stay, _ in closed_out(ledger)):
        draft = Draft(ledger)
        draft.lift(*key)
        if ledger.leases[key[0]].hosts[key[1]] is None:
            is_placed = complete(draft, *key)
        else:
            is_placed = _from_home(draft, *key)
        ledger = draft.ledger if is_placed else ledger
    return ledger


def _curb_overdrawers(ledger: Ledger, node: int) -> Ledger:
    """Leave such points only the energy that the others on this host do not need."""
    stays = sorted(ledger.stays[node], reverse=True)
    keys = [(s.name, s.point) for s in stays if ledger.leases[s.name].request.overdraws]
    for key in dict.fromkeys(keys):
        if ledger.residual_j[node] >= ledger.network.reserve_j[node]:
            break
        if relieved := _relieved(ledger, key, frozenset(ledger.network.behind([node]))):
            ledger = relieved
        elif not all(ledger.leases[name].request.overdraws for name, _ in ledger.dependants(node)):
            draft = Draft(ledger)
            draft.lift(*key)
            draft.is_strict = True
            carry_on(draft, *key, _home_first(draft, key))
            ledger = draft.ledger
    return ledger


def _relieved(ledger: Ledger, key: Key, behind: frozenset[int]) -> Ledger | None:
    """A point that has hand-overs planned keeps its host for as long as it can."""
    lease = ledger.leases[key[0]]
    if lease.sole_host(key[1]) is not None:
        draft = Draft(ledger)
        draft.lift(*key)
        draft.detour = behind
        if place_point(draft, *key):
            return draft.ledger
    draft = Draft(ledger)
    draft.lift(*key)
    draft.is_strict = True
    return draft.ledger if _from_home(draft, *key) else None


def _from_home(draft: Draft, name: str, point: int) -> bool:
    return place_in_turns(draft, name, point, _home_first(draft, (name, point)))


def _home_first(draft: Draft, key: Key) -> Rank:
    home = draft.home(*key)
    return lambda host, to_s: (host != home, -to_s)
