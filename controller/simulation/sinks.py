"""Where a generated site has its sinks. Light, so that the CLI can list the choices."""

from enum import StrEnum


class Sinks(StrEnum):
    RANDOM = "random"
    SPREAD = "spread"  # at the centres of equal regions
