"""A mixed-integer program as plain lists, which any process can hand to a solver."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto

from controller.strategies.base import StrategyError


class Backend(Enum):
    SCIP = auto()  # for any program
    CP_SAT = auto()  # quick to start; only for a program whose variables are all bounded integers


@dataclass
class Row:
    terms: Mapping[int, float]
    lower: float
    upper: float


@dataclass
class LinearProgram:
    """Maximise `offset + objective . x`."""

    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    integer: list[bool] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)
    offset: float = 0.0
    rows: list[Row] = field(default_factory=list)
    hint: dict[int, float] = field(default_factory=dict)  # a known solution, to start from
    backend: Backend = Backend.SCIP

    def variable(self, lower: float = 0, upper: float = math.inf, *, integer: bool = False) -> int:
        self.lower.append(lower)
        self.upper.append(upper)
        self.integer.append(integer)
        self.objective.append(0.0)
        return len(self.lower) - 1

    def binary(self) -> int:
        return self.variable(0, 1, integer=True)

    def at_most(self, terms: Mapping[int, float], limit: float) -> None:
        self.rows.append(Row(terms, -math.inf, limit))

    def exactly(self, terms: Mapping[int, float], total: float) -> None:
        self.rows.append(Row(terms, total, total))


class Status(Enum):
    OPTIMAL = auto()
    FEASIBLE = auto()  # the best found when time ran out
    INFEASIBLE = auto()


@dataclass(frozen=True)
class Solution:
    status: Status
    values: list[float] = field(default_factory=list)
    objective: float = math.nan
    bound: float = math.nan


class OutOfTimeError(StrategyError):
    """The solver stopped at its time limit, with neither a solution nor a proof."""


# Takes a time limit in seconds. Raises StrategyError when it has neither solution nor proof.
Solver = Callable[[LinearProgram, float], Solution]
