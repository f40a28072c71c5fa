"""What nodes have reported of their software and sensors, and which requests that rules out."""

import sys
from collections.abc import Collection, Mapping, Set
from typing import NamedTuple

from controller.model.request import Request

_ALWAYS_THERE = sys.stdlib_module_names | {"vsn"}


def wanted_packages(request: Request) -> list[str]:
    return [name for name in request.packages if name not in _ALWAYS_THERE]


def inventory_keys(request: Request) -> object:
    """The keys of a request that an inventory is checked against."""
    return request.packages, request.sensor, request.period_s, request.retries


class Inventory(NamedTuple):
    """All is by node id. The default rules nothing out, as suits a simulation with no agents."""

    packages: Mapping[str, Collection[str]] | None = None  # without the nodes that have not told
    unreadable: Mapping[str, Collection[str]] = {}  # the sensors that have failed
    outdated: Set[str] = frozenset()  # whose agent or bridge lacks the capability PERIODS

    def concerns(self, request: Request) -> bool:
        """Whether any node may lack something for this request. It is a quick check."""
        return bool(self.unreadable or self.outdated or request.packages)

    def lack(self, request: Request, node: str) -> str:
        """Why the node cannot host the request, in words that follow its id. Empty if it can."""
        if node in self.outdated and (need := _new_need(request)):
            return f"has an agent or a bridge that is too old for {need}"
        if self.packages is not None and (wanted := wanted_packages(request)):
            if node not in self.packages:
                return "has not yet reported its packages"
            if lacking := [name for name in wanted if name not in self.packages[node]]:
                return f"cannot import {', '.join(lacking)}"
        # A point that names its node, and may have gaps, can as well begin with one.
        may_wait = request.retries and node in request.points
        if request.sensor in self.unreadable.get(node, ()) and not may_wait:
            return f"cannot read its sensor {request.sensor!r}"
        return ""


def _new_need(request: Request) -> str:
    if request.period_s:
        return "a period"
    if request.retries:
        return 'on_crash = "retry"'
    return "packages" if wanted_packages(request) else ""
