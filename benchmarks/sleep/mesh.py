"""A radio mesh through its check-ins, with leases among them, and a relay that misses one."""

from collections import Counter
from typing import NamedTuple

from benchmarks.sleep.boards import HOUR_S, run_to, running, submit
from controller.model.mesh import hops_to
from controller.model.request import Request
from controller.model.site import LinkTable, Site
from controller.service.leases.lifecycle import State
from controller.service.output.totals import Totals
from controller.testbed.rig import Rig

HEADINGS = ["seed", ">online", ">slowest, s", ">with the relay out", ">behind it", ">unheard"]
HEADINGS += [">up for, s", ">leases whole", ">delivered", ">falsely offline"]
_LEASE_EVERY, _LEASE_S, _POINTS = 3, 5400, 3
_SAMPLE_EVERY_S = 10
_WATCHED_S = 400


class CheckIn(NamedTuple):
    slowest_s: float  # from a board's being up until it was heard
    unheard: int
    up_s: float  # until the last idle node was down again


def row(site: Site, air: LinkTable | None, seed: int, count: int) -> list[str]:
    with running(site, "power cut", seed, air=air) as rig:
        assert rig.controller
        run_to(rig, HOUR_S / 2)
        members = rig.controller.fleet.members
        names = [node.id for node in site.nodes if node.on_radio and members[node.id].online]
        leases, check_ins, behind = [], [], 0
        for number in range(1, count + 1):
            if number % _LEASE_EVERY == 1:
                leases.append(_lease(rig, names, number))
            run_to(rig, number * HOUR_S - 90)
            absent = ""
            if number == count // 2:
                absent, behind = _oversleep(rig)
            check_ins.append(_watch(rig, [name for name in names if name != absent], number))
            run_to(rig, (number + 0.5) * HOUR_S)
        while (
            rig.controller.bookings.open_or_draining() and rig.clock.time() < (count + 4) * HOUR_S
        ):
            rig.run(60)
        rig.database.hurry()
        records = [rig.controller.bookings.lease(name) for name in leases if name]
        totals = Totals(rig.database, records)
        stored = sum(totals.of(record).stored for record in records)
        whole = sum(each.state is State.COMPLETED and not each.interrupted for each in records)
        without = check_ins.pop(count // 2 - 1)
        return [
            f"{seed}",
            f"{len(names)}",
            f"{max(each.slowest_s for each in check_ins):.0f}",
            f"{without.slowest_s:.0f}",
            f"{behind}",
            f"{sum(each.unheard for each in (*check_ins, without))}",
            f"{sum(each.up_s for each in check_ins) / len(check_ins):.0f}",
            f"{whole} of {len(leases)}",
            f"{stored / (len(leases) * _POINTS * _LEASE_S / _SAMPLE_EVERY_S):.2%}",
            f"{sum(bool(members[name].outages) for name in names)}",
        ]


def _lease(rig: Rig, names: list[str], number: int) -> str:
    """Every other one is booked for a time between two check-ins. Returns its id, if admitted."""
    assert rig.controller
    routed = [
        name for name in names if name in rig.controller.bookings.ledger.network.radio_parents
    ]
    keys = {"duration_s": _LEASE_S, "points": rig.random.sample(routed, _POINTS), "rate_bps": 200}
    keys |= {} if number % 2 else {"start_in_s": 0.8 * HOUR_S}
    request = Request.model_validate({"id": f"lease-{number}", **keys})
    return request.id if submit(rig, request) else ""


def _oversleep(rig: Rig) -> tuple[str, int]:
    """Make the sleeping relay with the most nodes behind it miss a check-in."""
    assert rig.controller
    parents = rig.controller.bookings.ledger.network.radio_parents
    relays = Counter(relay for node in parents for relay in hops_to(parents, node)[1:-1])
    for name, behind in relays.most_common():
        if (board := rig.nodes[name].board).back_at:
            board.set_alarm(board.back_at - board.wake_s - rig.clock.time() + HOUR_S)
            return name, behind
    return "", 0


def _watch(rig: Rig, names: list[str], number: int) -> CheckIn:
    assert rig.controller
    members, due_s = rig.controller.fleet.members, number * HOUR_S
    back_at = {name: at for name in names if (at := rig.nodes[name].board.back_at)}
    heard_at, down_at = {}, {}
    while rig.clock.time() < due_s + _WATCHED_S and len(down_at) < len(back_at):
        rig.run(0.5)
        for name, at in back_at.items():
            if members[name].is_up:
                heard_at.setdefault(name, rig.clock.time())
            if rig.clock.time() > at and rig.nodes[name].board.back_at:
                down_at.setdefault(name, rig.clock.time())
    return CheckIn(
        max((at - back_at[name] for name, at in heard_at.items()), default=0),
        len(back_at) - len(heard_at),
        max(down_at.values(), default=due_s) - due_s,
    )
