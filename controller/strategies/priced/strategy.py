"""The `priced` strategy: what it admits, and what it turns down."""

import math
from collections.abc import Sequence

from controller.model.draft import Draft, Placement
from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.model.request import Request
from controller.strategies.base import Refusal, Strategy
from controller.strategies.first_fit import FirstFit
from controller.strategies.greedy import Greedy
from controller.strategies.priced.demand import random_places
from controller.strategies.priced.forecaster import Forecaster
from controller.strategies.priced.link_use import link_use
from controller.strategies.priced.search import Search


class Priced(Strategy):
    name = "priced"

    def __init__(self, *, hands_over: bool = True) -> None:
        self._hands_over = hands_over
        self._forecaster: Forecaster | None = None
        self._stand_in: tuple[object, Forecaster] | None = None

    def place(self, draft: Draft, name: str) -> Placement | Refusal:
        lease = draft.ledger.leases[name]
        if not all(lease.candidates[point] for point in lease.open_points()):
            return Refusal()
        forecaster = self._forecaster_for(draft.base, lease.request)
        if (valuation := forecaster.valuation_on(draft.network)) is None:
            return _first_fit(draft, name, in_turns=self._hands_over)

        is_pressed = forecaster.is_pressed(draft.base)
        search = Search(draft, valuation, is_pressed=is_pressed, hands_over=self._hands_over)
        highest = forecaster.highest_cost(draft.base)
        cost = search.place(name)
        if cost is None and math.isinf(highest):
            # These hand-overs may drain a relay, which later requests would pay for.
            is_free_to = not is_pressed or draft.network.site.admit_all_that_fit
            return _first_fit(draft, name, in_turns=self._hands_over and is_free_to)
        if cost is None:
            return Refusal()
        if cost > highest:
            return Refusal(
                f"it would fit, but what it uses is expected to serve {cost:.1f} later requests "
                "before the batteries are serviced; `admit_all_that_fit = true` in the site file "
                "admits such requests"
            )
        if name == lease.request.id:  # once for all the runs of a repeat
            search.rebalance(name)
        return search.draft.placement()

    def prepare(self, network: Network) -> None:
        random_places(network)
        link_use(network.airtime)

    def learn(self, ledger: Ledger, request: Request) -> None:
        if not (self._forecaster and self._forecaster.knows(ledger.network)):
            self._forecaster = Forecaster(ledger.network)
        self._forecaster.learn(ledger, request)
        self._stand_in = None

    def recall(self, ledger: Ledger, arrivals: Sequence[tuple[float, Request]]) -> None:
        self._forecaster = Forecaster(ledger.network)
        self._forecaster.recall(ledger, arrivals)

    def _forecaster_for(self, ledger: Ledger, request: Request) -> Forecaster:
        """With no prices that hold, the request is its own forecast: one for all of its runs."""
        if self._forecaster and self._forecaster.is_current(ledger):
            return self._forecaster
        case = (ledger.network, ledger.season, ledger.now_s, ledger.residual_j.tobytes(), request)
        if (stand_in := self._stand_in) is None or stand_in[0] != case:
            forecaster = Forecaster(ledger.network)
            forecaster.learn(ledger, request)
            stand_in = self._stand_in = case, forecaster
        return stand_in[1]


def _first_fit(draft: Draft, name: str, *, in_turns: bool) -> Placement | Refusal:
    """The greedy takes points and moves in another order, and now and then finds room."""
    return (FirstFit() if in_turns else Greedy()).place(draft, name)
