"""Readings over a run, and whether any of them keeps growing."""

import statistics
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from controller.cli.output import print_table

ALLOWED_RATIO = 1.02
WAL_RATIO = 1.25  # SQLite's log keeps the size of the largest commit so far
FEWEST_READINGS = 18  # after the histories are full


class Fill(NamedTuple):
    held: float
    bound: float
    slack: float = 0  # what may come between two prunings, as a share of the bound


class Trend(NamedTuple):
    """The highest early reading is the yardstick, so that ups and downs do not pass for growth."""

    early_peak: float  # of the first third
    late_median: float  # of the last third


class Readings:
    def __init__(self) -> None:
        self.full_after: dict[str, int] = {}  # leases, by history
        self.judged_from: int | None = None  # leases
        self.leases = 0
        self._peaks: dict[str, Fill] = {}
        self._sizes: list[Mapping[str, float]] = []

    @property
    def judged(self) -> int:
        return len(self._sizes)

    def add_fills(self, leases: int, fills: Mapping[str, Fill]) -> None:
        for name, fill in fills.items():
            self._peaks[name] = max(fill, self._peaks.get(name, fill))
            if fill.held >= fill.bound:
                self.full_after.setdefault(name, leases)

    def were_full(self, names: Iterable[str]) -> bool:
        return all(name in self.full_after for name in names)

    def add_sizes(self, leases: int, sizes: Mapping[str, float]) -> None:
        if self.judged_from is None:
            self.judged_from = leases
        self.leases = leases
        self._sizes.append(sizes)

    def trends(self) -> dict[str, Trend]:
        if self.judged < FEWEST_READINGS:
            return {}
        third = self.judged // 3
        return {
            name: Trend(
                max(sizes.get(name, 0) for sizes in self._sizes[:third]),
                statistics.median(sizes.get(name, 0) for sizes in self._sizes[-third:]),
            )
            for name in self._sizes[-1]
        }

    def faults(self) -> list[str]:
        found = [f"never full: {name}" for name in self._peaks if name not in self.full_after]
        found += [
            f"over its bound: {name}"
            for name, peak in self._peaks.items()
            if peak.held > peak.bound * (1 + peak.slack)
        ]
        if self.judged < FEWEST_READINGS:
            found.append(f"too short: {self.judged} readings after the histories were full")
        return found + [
            f"grows: {name}"
            for name, trend in self.trends().items()
            if trend.late_median
            > trend.early_peak * (WAL_RATIO if "-wal" in name else ALLOWED_RATIO)
        ]

    def print(self) -> None:
        print_table(
            ["history", ">bound", ">most held", ">full after leases"],
            (
                [name, f"{peak.bound:,.0f}", f"{peak.held:,.0f}", self.full_after.get(name)]
                for name, peak in self._peaks.items()
            ),
        )
        if trends := self.trends():
            print(f"\nFrom lease {self.judged_from:,} to {self.leases:,}, {self.judged} readings:")
            print_table(
                ["size", ">first third, peak", ">last third, median", ">ratio"],
                (
                    [
                        name,
                        f"{early:,.0f}",
                        f"{late:,.0f}",
                        f"{late / early:.3f}" if early else None,
                    ]
                    for name, (early, late) in trends.items()
                ),
            )
