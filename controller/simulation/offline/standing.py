"""Waking and standing draw: costs that a node pays once, however many points it serves."""

from collections import defaultdict
from collections.abc import Iterable

from controller.errors import InputError
from controller.model.network import Network
from controller.model.request import Arrival
from controller.simulation.offline.program import Program, Terms


def check_modelled(network: Network, workload: Iterable[Arrival]) -> None:
    """The ledger lets a node that has slept its battery flat go on serving for free."""
    silent = next((each for each in workload if not each.rate_bps), None)
    for node in network.nodes:
        if silent and node.on_battery and node.sleep_w and not node.wake_j:
            raise InputError(
                f"global cannot model node {node.id!r}, which has sleep_w but no wake_j, "
                f"with request {silent.id!r}, which has no rate_bps; set either above 0"
            )


def charge_roughly(program: Program) -> None:
    """As if no two points shared a node. That is too much, but takes no variables."""
    timeline, network = program.timeline, program.timeline.network
    for choice in program.choices:
        for host, entry in choice.entries.items():
            for node in choice.options[host].watts:
                program.energy[node][entry] += network.wake_j[node]
        for host, chosen in choice.variables.items():
            for node in choice.options[host].watts:
                program.energy[node][chosen] += network.idle_w[node] * timeline.seconds(
                    choice.steps
                )


def charge_exactly(program: Program) -> None:
    """As the ledger does. Every stretch of the program must be one step long."""
    # By node and step: a sum for each point that is 1 if it passes through the node, and the
    # variables of those points whose leases go on into the next step.
    users: defaultdict[int, dict[int, list[Terms]]] = defaultdict(lambda: defaultdict(list))
    staying: defaultdict[tuple[int, int], Terms] = defaultdict(dict)
    for choice in program.choices:
        (step,) = choice.steps
        through: defaultdict[int, Terms] = defaultdict(dict)
        for host, chosen in choice.variables.items():
            for node in choice.options[host].watts:
                through[node][chosen] = 1
        for node, terms in through.items():
            users[node][step].append(terms)
            if step + 1 < choice.lease_stop:
                staying[node, step + 1] |= terms

    network = program.timeline.network
    for node, steps in users.items():
        awake = {step: program.at_least(*sums) for step, sums in steps.items()}
        for step, is_awake in awake.items():
            # A departure comes first, so only a point that stays saves the node a waking.
            wakes = program.at_least({is_awake: 1, **dict.fromkeys(staying[node, step], -1)})
            program.energy[node][wakes] = network.wake_j[node]
            extra_w = network.idle_w[node] - network.sleep_w[node]
            program.energy[node][is_awake] = extra_w * program.timeline.seconds(
                range(step, step + 1)
            )
            if extra_w < 0:
                served = {chosen: -1.0 for terms in steps[step] for chosen in terms}
                program.linear.at_most({is_awake: 1, **served}, 0)
        if network.sleep_w[node]:
            _charge_sleep(program, node, awake)


def _charge_sleep(program: Program, node: int, awake: dict[int, int]) -> None:
    """`sleep_w` until the node's last use. After that its battery may run flat."""
    steps = sorted(awake, reverse=True)
    ends_s = [program.timeline.steps[step].end_s for step in steps]
    later: list[Terms] = []
    for step, end_s, since_s in zip(steps, ends_s, [*ends_s[1:], 0], strict=True):
        is_needed = program.at_least({awake[step]: 1}, *later)
        program.energy[node][is_needed] = program.timeline.network.sleep_w[node] * (end_s - since_s)
        later = [{is_needed: 1}]
