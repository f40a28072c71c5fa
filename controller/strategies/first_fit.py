"""The greedy, with hand-overs where it finds no single host."""

from controller.model.draft import Draft, Placement
from controller.strategies.base import Refusal, Strategy
from controller.strategies.greedy import place_point
from controller.strategies.handovers import place_in_turns


class FirstFit(Strategy):
    name = "greedy"

    def place(self, draft: Draft, name: str) -> Placement | Refusal:
        points = draft.ledger.leases[name].open_points()
        is_whole = all(complete(draft, name, point) for point in points)
        return draft.placement() if is_whole else Refusal()


def complete(draft: Draft, name: str, point: int) -> bool:
    return place_point(draft, name, point) or place_in_turns(draft, name, point)
