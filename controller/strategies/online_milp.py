"""The paper's online MILP (section 5): place the new request and every running point anew.

Routes are fixed, so each flow is a linear function of the assignment. That leaves one binary
per point and candidate host, and needs neither the paper's flow variables nor its big-M rows.
"""

import time
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from controller.model.draft import Draft, Placement
from controller.strategies import solver
from controller.strategies.base import Refusal, Strategy, StrategyError
from controller.strategies.linear import LinearProgram, Solver, Status


class Objective(NamedTuple):
    """Weights on the lowest and on the mean residual energy of the batteries."""

    lowest: float
    mean: float


OBJECTIVES = {
    "only-restrictions": Objective(0, 0),
    "total": Objective(0, 1),
    "max-min": Objective(1, 0),
    "mixed": Objective(1, 1),
}


class OnlineMilp(Strategy):
    def __init__(self, name: str, time_limit_s: float, solve: Solver = solver.solve) -> None:
        self.name = name
        self._time_limit_s = time_limit_s
        self._solve = solve

    def place(self, draft: Draft, name: str) -> Placement | Refusal:
        deadline = time.perf_counter() + self._time_limit_s
        model = _Model(draft, name, OBJECTIVES[self.name])
        if (left_s := deadline - time.perf_counter()) <= 0:
            raise StrategyError("the time limit passed before the solver could start")
        solution = self._solve(model.program, left_s)
        if solution.status is Status.INFEASIBLE:
            return Refusal()
        return model.placement(solution.values)


_Rows = defaultdict[int, dict[int, float]]


class _Model:
    def __init__(self, draft: Draft, name: str, objective: Objective) -> None:
        self.program = LinearProgram()
        self._draft = draft
        self._choices: dict[tuple[str, int], dict[int, int]] = {}
        self._memory: _Rows = defaultdict(dict)
        self._cpu: _Rows = defaultdict(dict)
        self._airtime: _Rows = defaultdict(dict)
        self._energy: _Rows = defaultdict(dict)
        self._wakes: dict[int, int] = {}
        self._awake_s: dict[int, int] = {}

        points = [
            (other, point)
            for other, lease in draft.books.leases.items()
            for point, host in enumerate(lease.hosts)
            if host is not None or other == name
        ]
        for other, point in points:
            draft.lift(other, point)
        for other, point in points:
            self._add_point(other, point)
        self._limit_points_per_node()
        self._limit_budgets()
        self._set_objective(objective)

    def placement(self, values: list[float]) -> Placement:
        hosts = {name: list(lease.hosts) for name, lease in self._draft.books.leases.items()}
        for (name, point), choices in self._choices.items():
            hosts[name][point] = max(choices, key=lambda host: values[choices[host]])
        return {name: tuple(chosen) for name, chosen in hosts.items()}

    def _add_point(self, name: str, point: int) -> None:
        draft, network = self._draft, self._draft.network
        lease = draft.books.leases[name]
        request, left_s = lease.request, lease.end_s - draft.books.now_s
        choices = self._choices[name, point] = {}
        through: defaultdict[int, list[int]] = defaultdict(list)
        for host in lease.candidates[point]:
            if not draft.fits(name, point, host):  # not even with the site to itself
                continue
            chosen = choices[host] = self.program.binary()
            route = network.routes[host]
            self._memory[host][chosen] = request.memory_kb
            self._cpu[host][chosen] = request.cpu_mips
            shares = (route.airtime_per_bps * request.rate_bps).tolist()
            for link, share in zip(route.links.tolist(), shares, strict=True):
                self._airtime[link][chosen] = share
            for node, watts in zip(route.nodes, network.draws_w(request, host), strict=True):
                if network.on_battery[node]:
                    self._energy[node][chosen] = watts * left_s
                    through[node].append(chosen)
            if network.on_battery[host] and draft.home(name, point) != host:
                self._energy[host][chosen] += network.code_transfer_j[host]
        self.program.exactly(dict.fromkeys(choices.values(), 1.0), 1)
        for node, users in through.items():
            self._charge_standing(node, users, left_s)

    def _charge_standing(self, node: int, users: list[int], left_s: float) -> None:
        """Waking and idling, for one point whose choices `users` pass through `node`."""
        network, program = self._draft.network, self.program
        if network.wake_j[node] and not self._draft.base.is_awake(node):
            if node not in self._wakes:
                self._wakes[node] = program.binary()
                self._energy[node][self._wakes[node]] = network.wake_j[node]
            program.at_most({**dict.fromkeys(users, 1.0), self._wakes[node]: -1}, 0)
        if network.idle_w[node]:
            if node not in self._awake_s:
                self._awake_s[node] = program.variable()
                self._energy[node][self._awake_s[node]] = network.idle_w[node]
            program.at_most({**dict.fromkeys(users, left_s), self._awake_s[node]: -1}, 0)

    def _limit_points_per_node(self) -> None:
        sharing: defaultdict[tuple[str, int], list[int]] = defaultdict(list)
        for (name, _), choices in self._choices.items():
            for host, chosen in choices.items():
                sharing[name, host].append(chosen)
        for (name, _), together in sharing.items():
            limit = self._draft.books.leases[name].request.points_per_node
            if len(together) > limit:
                self.program.at_most(dict.fromkeys(together, 1.0), limit)

    def _limit_budgets(self) -> None:
        books = self._draft.books
        for rows, free in (
            (self._memory, books.free_memory_kb),
            (self._cpu, books.free_cpu_mips),
            (self._airtime, books.free_airtime),
        ):
            for node, terms in rows.items():
                if sum(terms.values()) > free[node]:
                    self.program.at_most(terms, free[node])
        for node, terms in self._energy.items():
            self.program.at_most(terms, self._draft.spendable_j(node))

    def _set_objective(self, objective: Objective) -> None:
        program, network = self.program, self._draft.network
        usable = network.on_battery & network.reachable
        if not usable.any():
            return
        held_j = self._draft.books.residual_j - network.reserve_j
        program.offset = objective.mean * float(held_j[usable].mean())
        weight = objective.mean / np.count_nonzero(usable)
        for terms in self._energy.values():
            for variable, joules in terms.items():
                program.objective[variable] -= weight * joules
        if objective.lowest:
            lowest = program.variable(-np.inf, float(held_j[usable].min()))
            program.objective[lowest] = objective.lowest
            for node, terms in self._energy.items():
                program.at_most({**terms, lowest: 1}, held_j[node])
