"""The experiments that users can choose. Light, so that the CLI can list them in its help."""

from enum import StrEnum


class ExperimentName(StrEnum):
    TABLE = "table"
    MOVING_COST = "moving-cost"
    ACTIVATION_COST = "activation-cost"
    OVER_TIME = "over-time"
    ENERGY_CDF = "energy-cdf"
    SCENARIOS = "scenarios"
    SCENARIOS_OVER_TIME = "scenarios-over-time"
    ALL = "all"
