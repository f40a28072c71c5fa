"""The strategies that users can choose. Light, so that the CLI can list them in its help."""

from enum import StrEnum

DEFAULT_TIME_LIMIT_S = 2.0


class StrategyName(StrEnum):
    ONLY_RESTRICTIONS = "only-restrictions"
    TOTAL = "total"
    MAX_MIN = "max-min"
    MIXED = "mixed"
    GREEDY = "greedy"
    PRICED = "priced"


DEFAULT_STRATEGY = StrategyName.PRICED
SOLVERLESS = frozenset({StrategyName.GREEDY, StrategyName.PRICED})

# The offline MILP needs the whole workload, so only the simulator offers it.
GLOBAL = "global"
GLOBAL_TIME_LIMIT_S = 60.0
SIMULATED_STRATEGIES = (*(name.value for name in StrategyName), GLOBAL)
