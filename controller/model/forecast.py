"""A battery's charge in the time ahead, if all goes as it is booked."""

import math
from collections import defaultdict
from itertools import pairwise

from controller.model.ledger import Ledger


def projected_j(ledger: Ledger, node: int, to_s: float) -> list[tuple[float, float]]:
    """Return the battery's projected charge as (time, joules), with straight lines between."""
    watts: defaultdict[float, float] = defaultdict(float, {to_s: 0})
    duties: defaultdict[float, int] = defaultdict(int)
    for from_s, until_s, draw_w in ledger.draws(node):
        for at_s, sign in ((from_s, 1), (until_s, -1)):
            watts[at_s] += sign * draw_w
            duties[at_s] += sign
    switching_j: defaultdict[float, float] = defaultdict(float)
    for each in ledger.expected[node]:
        switching_j[each.stay.from_s] += each.switching_j

    idle_w, sleep_w = ledger.baseline.of(node)
    points, draw_w, serving = [(ledger.now_s, ledger.energy_j(node))], 0.0, 0
    for at_s in sorted(each for each in watts if each <= to_s):
        last_s, joules = points[-1]
        total_w = draw_w + idle_w if serving else sleep_w
        if 0 < joules < total_w * (at_s - last_s):
            points.append((last_s + joules / total_w, 0.0))
        if at_s > last_s:
            points.append((at_s, max(joules - total_w * (at_s - last_s) - switching_j[at_s], 0)))
        draw_w, serving = draw_w + watts[at_s], serving + duties[at_s]
    return points


def present_w(ledger: Ledger, node: int) -> float:
    """The node's steady power at this moment."""
    idle_w, sleep_w = ledger.baseline.of(node)
    return sum(served.values()) + idle_w if (served := ledger.served[node]) else sleep_w


def empty_at_s(ledger: Ledger, node: int, later_w: float = 0) -> float:
    """Return when the battery reaches its reserve, or infinity if it never does.

    After what is booked on it, the node sleeps, or draws `later_w` if that is more.
    """
    reserve_j: float = ledger.network.reserve_j.item(node)
    booked_s: float = max(ledger.booked_until_s.item(node), ledger.now_s)
    spare_j: float = ledger.residual_j.item(node) - reserve_j
    if spare_j > 0:
        later_w = max(later_w, ledger.baseline.sleep_w.item(node))
        return booked_s + spare_j / later_w if later_w else math.inf
    for (from_s, from_j), (to_s, to_j) in pairwise(projected_j(ledger, node, booked_s)):
        if from_j <= reserve_j:
            return from_s
        if to_j <= reserve_j:
            return from_s + (to_s - from_s) * (from_j - reserve_j) / (from_j - to_j)
    return booked_s


def misses_service(ledger: Ledger, node: int, margin: float = 0) -> bool:
    """Whether the battery runs out before its service, even with no further lease.

    With a `margin`, it must outlast the wait for the service by that share.
    """
    if (service_s := ledger.season.on(ledger.network.site).service_s) is None:
        return False
    return empty_at_s(ledger, node) < service_s + margin * (service_s - ledger.now_s)
