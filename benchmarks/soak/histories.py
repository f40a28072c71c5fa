"""The histories that controller and agents keep in memory, each with its bound.

They are private to their owners. This is the one place in the soak that knows where they are.
"""

from collections.abc import Callable, Iterable, Sized
from typing import Any, NamedTuple

from benchmarks.soak.verdict import Fill
from controller.service.commands import dispatcher
from controller.service.controller import Controller
from controller.service.energy import draws, history
from controller.service.reports import timestamps
from controller.strategies.base import ARRIVALS_PER_NODE
from controller.strategies.priced.strategy import Priced
from node_agent import hosting
from node_agent.agent import Agent


class History(NamedTuple):
    containers: list[Sized]  # one for each node, where nodes have their own
    bound: int
    size: Callable[[Any], int] = len

    @property
    def fill(self) -> Fill:
        return Fill(max(map(self.size, self.containers), default=0), self.bound)


def remembered_requests(nodes: int) -> int:
    return ARRIVALS_PER_NODE * nodes


def in_memory(
    controller: Controller, priced: Priced, agents: Iterable[Agent]
) -> dict[str, History]:
    members, forecaster = controller.fleet.members.values(), priced._forecaster
    one = next(iter(members))
    return {
        "battery history of a node": History(
            [each.history.points for each in controller.batteries._batteries.values()],
            history.POINTS,
        ),
        "power measurements of an awake node": History(
            [each.measurements for each in controller.batteries.draws.records.values()],
            draws.MEASUREMENTS_KEPT[True],
            lambda kept: sum(each.awake for each in kept),
        ),
        "outages of a node": History([each.outages for each in members], one.outages.maxlen),
        "former boots of a node": History(
            [each.former_boots for each in members], one.former_boots.maxlen
        ),
        "programs known on a node": History(
            [each.programs for each in members], dispatcher._PROGRAMS_REMEMBERED
        ),
        "fixes of a node's clock": History(
            [each.fixes for each in controller.inbox.clocks._known.values()],
            timestamps._FIXES_KEPT + 1,  # and the first
        ),
        "requests that priced remembers": History(
            [forecaster._demand._past, forecaster._rate] if forecaster else [],
            remembered_requests(len(members)),
        ),
        "ended tasks in an agent": History(
            [agent._hosting._just_ended for agent in agents], hosting._ENDED_KEPT
        ),
    }
