"""The `priced` strategy: what it admits, and what it turns down."""

from controller.model.draft import Draft, Placement
from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.model.request import Request
from controller.strategies.base import Refusal, Strategy
from controller.strategies.greedy import Greedy
from controller.strategies.priced.demand import random_places
from controller.strategies.priced.forecaster import Forecaster
from controller.strategies.priced.search import Search

_HIGHEST_COST = 1.1  # in later requests; above 1, because those are only a forecast


class Priced(Strategy):
    name = "priced"

    def __init__(self) -> None:
        self._forecaster: Forecaster | None = None

    def place(self, draft: Draft, name: str) -> Placement | Refusal:
        lease = draft.ledger.leases[name]
        if not all(lease.candidates[point] for point in lease.open_points()):
            return Refusal()
        forecaster = self._forecaster
        if not (forecaster and forecaster.knows(draft.network) and forecaster.valuation):
            forecaster = Forecaster(draft.network)
            forecaster.learn(draft.base, lease.request)
        if (valuation := forecaster.valuation_on(draft.network)) is None:
            return Greedy().place(draft, name)

        trial = draft.copy()
        search = Search(trial, valuation)
        cost = search.place(name)
        selective = forecaster.is_overloaded(draft.base)
        if cost is None:
            # The greedy takes points and moves in another order, and now and then finds room.
            return Refusal() if selective else Greedy().place(draft, name)
        if selective and cost > _HIGHEST_COST:
            return Refusal(
                f"it would fit, but what it uses is expected to serve {cost:.1f} later requests "
                "before the batteries are serviced; `admit_all_that_fit = true` in the site file "
                "admits such requests"
            )
        search.rebalance()
        return trial.placement()

    def prepare(self, network: Network) -> None:
        random_places(network)

    def learn(self, ledger: Ledger, request: Request) -> None:
        if not (self._forecaster and self._forecaster.knows(ledger.network)):
            self._forecaster = Forecaster(ledger.network)
        self._forecaster.learn(ledger, request)
