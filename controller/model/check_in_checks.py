"""What a site file's check-ins will not do as they may be meant to."""

from collections.abc import Iterator, Mapping, Set
from typing import NamedTuple

from controller.model.check_ins import Schedule, resting_w
from controller.model.site import Site
from controller.model.times import format_duration

_LEAST_RADIO_PERIOD_S = 30


class Finding(NamedTuple):
    nodes: list[str]
    text: str  # with `{}` for those nodes
    stay_up: Set[str] = frozenset()  # the nodes that therefore never go down


def findings(site: Site, schedules: Mapping[str, Schedule]) -> list[Finding]:
    return [finding for finding in _candidates(site, schedules) if finding.nodes]


def _candidates(site: Site, schedules: Mapping[str, Schedule]) -> Iterator[Finding]:
    yield Finding(
        [node.id for node in site.nodes if node.boot_s and not (node.check_in_s or node.sink)],
        "boot_s has no effect on {}, since a node without check_in_s never goes down",
    )
    sleepers = [(node, schedules[node.id]) for node in site.nodes if node.id in schedules]
    if hurried := [node.id for node, each in sleepers if node.check_in_s != each.period_s]:
        period = format_duration(schedules[hurried[0]].period_s)
        yield Finding(
            hurried,
            f"the radio mesh follows its shortest check_in_s, so {{}} will check in every {period}"
            "; give all radio nodes the same",
        )
    rushed = [n.id for n, each in sleepers if 2 * (n.boot_s + each.window_s) >= each.period_s]
    yield Finding(
        rushed,
        "check_in_s is too short for the boot_s of {}, which will stay up; it must exceed two "
        "boots and two check-ins, as four times boot_s always does",
        set(rushed),
    )
    yield Finding(
        [n.id for n, each in sleepers if n.on_radio and each.period_s < _LEAST_RADIO_PERIOD_S],
        f"a check-in is too short for the radio of {{}} to join; give it a check_in_s of "
        f"{_LEAST_RADIO_PERIOD_S} or more",
    )
    costly = (n.id for n, each in sleepers if n.on_battery and 0 < n.idle_w <= resting_w(n, each))
    yield Finding(
        sorted(set(costly) - set(rushed)),
        "going down saves nothing on {}, since sleep_w and the check-ins come to idle_w or more; "
        "lengthen check_in_s, or correct sleep_w and wake_j",
    )
    relays = _relays_of_sleepless(site, schedules.keys() - rushed)
    yield Finding(
        relays,
        "{} will stay up, to relay for radio nodes that never go down",
        set(relays),
    )


def _relays_of_sleepless(site: Site, going_down: Set[str]) -> list[str]:
    radios = {node.id for node in site.nodes if node.on_radio}
    sleepless, sleepers = radios - going_down, radios & going_down
    if not (sleepless and sleepers):
        return []
    from controller.model.network import Network  # a client's commands do without numpy

    parents, relays = Network(site).radio_parents, set[str]()
    for name in sleepless:
        relay = parents.get(name)
        while relay and relay not in relays:
            relays.add(relay)
            relay = parents.get(relay)
    return sorted(relays & sleepers)
