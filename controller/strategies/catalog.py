"""From a strategy's name to the strategy."""

from controller.strategies import solver
from controller.strategies.base import Strategy
from controller.strategies.greedy import Greedy
from controller.strategies.linear import Solver
from controller.strategies.names import DEFAULT_TIME_LIMIT_S, StrategyName
from controller.strategies.online_milp import OnlineMilp
from controller.strategies.priced.strategy import Priced


def make_strategy(
    name: str, time_limit_s: float = DEFAULT_TIME_LIMIT_S, solve: Solver = solver.solve
) -> Strategy:
    match StrategyName(name):
        case StrategyName.GREEDY:
            return Greedy()
        case StrategyName.PRICED:
            return Priced()
        case objective:
            return OnlineMilp(objective.value, time_limit_s, solve)
