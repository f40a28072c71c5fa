"""The paper's offline MILP (section 4), and the smaller programs that the search cuts from it.

A point's lease is divided into stretches, each with one host, chosen among those offered. With a
stretch for every step and every host on offer, this is the paper's program. As online, flows are
linear in the assignment. A product such as "here now, and not before" only ever costs energy, so
one row from below stands in for the paper's three.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from controller.model.draft import SLACK
from controller.simulation.offline.timeline import Footprint, Job, Schedule, Timeline, crowded_steps
from controller.strategies.linear import LinearProgram

Terms = dict[int, float]


class Stretch(NamedTuple):
    steps: range
    hosts: Collection[int]


# For each request that may be admitted and each of its points, the stretches in order.
Freedom = Mapping[str, Sequence[Sequence[Stretch]]]


def step_by_step(job: Job, hosts: Collection[int]) -> list[Stretch]:
    """A point that may move among `hosts` at every step."""
    return [Stretch(range(step, step + 1), hosts) for step in job.steps]


class Choice(NamedTuple):
    """A stretch in the program."""

    steps: range
    variables: dict[int, int]  # by host
    entries: dict[int, int]  # by host: at least 1 if the point comes to it with this stretch
    options: dict[int, Footprint]
    lease_stop: int


class Program:
    """Everything but waking and standing draw, which `standing` adds before `limit_energy`."""

    def __init__(
        self, timeline: Timeline, freedom: Freedom, start: Schedule, *, whole: bool = True
    ) -> None:
        """`start` becomes the solver's hint. Unless `whole`, hosts may share a stretch."""
        self.timeline = timeline
        self.linear = LinearProgram()
        self.energy: defaultdict[int, Terms] = defaultdict(lambda: defaultdict(float))
        self.admits: dict[str, int] = {}
        self.points: dict[str, list[list[Choice]]] = {}
        self._whole = whole
        for name, points in freedom.items():
            self._add_request(timeline.jobs[name], points, start.get(name))
        self.choices = [
            choice for points in self.points.values() for point in points for choice in point
        ]
        self._limit_held()

    def at_least(self, *sums: Terms) -> int:
        """A variable from 0 to 1 that is no less than any of `sums`."""
        variable, hint = self.linear.variable(0, 1), self.linear.hint
        for terms in sums:
            self.linear.at_most({**terms, variable: -1}, 0)
        hint[variable] = max(0, *(sum(hint[v] * terms[v] for v in terms) for terms in sums))
        return variable

    def limit_energy(self, margin_j: float = 0) -> None:
        for node, terms in self.energy.items():
            self.linear.at_most(terms, max(self.timeline.spendable_j[node] - margin_j, 0))

    def schedule(self, values: Sequence[float]) -> Schedule:
        def hosts(choice: Choice) -> list[int]:
            variables = choice.variables
            return [max(variables, key=lambda host: values[variables[host]])] * len(choice.steps)

        return {
            name: [[host for choice in point for host in hosts(choice)] for point in points]
            for name, points in self.points.items()
            if values[self.admits[name]] > 0.5
        }

    def _add_request(
        self, job: Job, points: Sequence[Sequence[Stretch]], start: list[list[int]] | None
    ) -> None:
        linear, name = self.linear, job.request.id
        admit = self.admits[name] = linear.binary()
        linear.objective[admit], linear.hint[admit] = 1, start is not None
        self.points[name] = []
        for point, stretches in enumerate(points):
            choices: list[Choice] = []
            for steps, hosts in stretches:
                hinted = start[point][steps.start - job.steps.start] if start else None
                variables = self._pick_one(admit, hosts, hinted)
                before = choices[-1].variables if choices else {}
                entries = {
                    host: self.at_least({chosen: 1, before[host]: -1})
                    if before.get(host, chosen) != chosen
                    else chosen
                    for host, chosen in variables.items()
                    if job.options[point][host].watts and before.get(host) != admit
                }
                choices.append(
                    Choice(steps, variables, entries, job.options[point], job.steps.stop)
                )
                self._charge(choices[-1])
            self.points[name].append(choices)
        self._limit_points_per_node(job)

    def _pick_one(self, admit: int, hosts: Collection[int], hinted: int | None) -> dict[int, int]:
        if len(hosts) == 1:
            return dict.fromkeys(hosts, admit)
        variables = {host: self.linear.variable(0, 1, integer=self._whole) for host in hosts}
        self.linear.exactly({**dict.fromkeys(variables.values(), 1.0), admit: -1}, 0)
        self.linear.hint |= {chosen: host == hinted for host, chosen in variables.items()}
        return variables

    def _charge(self, choice: Choice) -> None:
        seconds = self.timeline.seconds(choice.steps)
        for host, chosen in choice.variables.items():
            for node, watts in choice.options[host].watts.items():
                self.energy[node][chosen] += watts * seconds
        for host, entry in choice.entries.items():
            if transfer_j := self.timeline.network.code_transfer_j[host]:
                self.energy[host][entry] += transfer_j

    def _limit_points_per_node(self, job: Job) -> None:
        name, limit = job.request.id, job.request.points_per_node
        choices = [choice for point in self.points[name] for choice in point]
        for crowd in crowded_steps([choice.steps for choice in choices]):
            rows: defaultdict[int, Terms] = defaultdict(lambda: defaultdict(float))
            for number in crowd:
                for host, chosen in choices[number].variables.items():
                    rows[host][chosen] += 1
            for terms in rows.values():
                if sum(terms.values()) > limit:
                    terms[self.admits[name]] -= limit
                    self.linear.at_most(terms, 0)

    def _limit_held(self) -> None:
        peaks = [_peak_held(choice) for choice in self.choices]
        for crowd in crowded_steps([choice.steps for choice in self.choices]):
            worst: defaultdict[int, float] = defaultdict(float)
            for number in crowd:
                for budget, amount in peaks[number].items():
                    worst[budget] += amount
            for budget, amount in worst.items():
                if amount > self.timeline.capacity[budget] + SLACK:
                    self._limit_budget(budget, [self.choices[number] for number in crowd])

    def _limit_budget(self, budget: int, crowd: list[Choice]) -> None:
        terms: Terms = defaultdict(float)
        for choice in crowd:
            for host, chosen in choice.variables.items():
                if amount := choice.options[host].held.get(budget):
                    terms[chosen] += amount
        self.linear.at_most(terms, self.timeline.capacity[budget])


def _peak_held(choice: Choice) -> dict[int, float]:
    peak: defaultdict[int, float] = defaultdict(float)
    for host in choice.variables:
        for budget, amount in choice.options[host].held.items():
            peak[budget] = max(peak[budget], amount)
    return peak
