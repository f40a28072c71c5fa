"""The last part of a rehearsal: let the mesh sleep, and watch a few of its check-ins."""

from collections import defaultdict
from collections.abc import Callable

from pydantic import BaseModel

from controller.model.check_ins import Schedule
from controller.model.site import Site
from controller.service import operations
from controller.service.leases.tenants import THE_OPERATOR
from controller.testbed.rig import Rig
from controller.views import MAX_KEEP_UP_S

_COUNT = 3
_LONGEST_PERIOD_S = 3600  # a longer sleep would only take longer to rehearse


class CheckIn(BaseModel):
    asleep: int  # the radio nodes that were down before it
    heard: int  # of those
    heard_s: float | None  # the longest that one of them was up before it was heard
    up_s: float | None  # from the first up to the last down; None if some were up at the next


def with_short_sleeps(site: Site) -> Site:
    nodes = tuple(
        node.model_copy(update={"check_in_s": min(node.check_in_s, _LONGEST_PERIOD_S)})
        for node in site.nodes
    )
    return site.model_copy(update={"nodes": nodes})


class CheckIns:
    def __init__(self, rig: Rig, run: Callable[[float, Callable[[], bool]], bool]) -> None:
        """`run` passes that many seconds, or fewer if its condition comes true, and says which."""
        assert rig.controller
        self._rig, self._controller, self._run = rig, rig.controller, run
        schedules = self._controller.bookings.ledger.network.schedules
        self._names = [name for name in schedules if self._controller.mesh.is_radio(name)]
        self.schedule = schedules[self._names[0]] if self._names else None

    def keep_up(self, duration_s: float = MAX_KEEP_UP_S) -> None:
        for name in self._names:
            operations.keep_up(self._controller, name, duration_s)

    def rehearse(self) -> list[CheckIn]:
        if self.schedule is None:
            return []
        for record in list(self._controller.bookings.leases):
            self._rig.requests.cancel(record.id, THE_OPERATOR)
        self.keep_up(0)
        self._run(_LONGEST_PERIOD_S, self._are_all_down)
        return [self._watch(self.schedule) for _ in range(_COUNT)]

    def staying_up(self) -> dict[str, list[str]]:
        """The nodes that never go down, by the reason."""
        found, reasons = defaultdict(list), self._controller.stay_up.reasons
        for name in (name for name in self._names if name in reasons):
            found[reasons[name].text].append(name)
        return found

    def _are_all_down(self) -> bool:
        members, reasons = self._controller.fleet.members, self._controller.stay_up.reasons
        expected = (n for n in self._names if members[n].online and n not in reasons)
        return not any(self._rig.nodes[name].agent for name in expected)

    def _watch(self, schedule: Schedule) -> CheckIn:
        clock, members = self._rig.clock, self._controller.fleet.members
        boards = {name: self._rig.nodes[name].board for name in self._names}
        wait_s = schedule.next_s(now_s := self._controller.clock.now_s()) - now_s
        due_at = clock.time() + wait_s
        up_at = {name: board.back_at for name, board in boards.items() if board.back_at is not None}
        self._run(wait_s + schedule.window_s, lambda: False)
        is_over = self._run(schedule.period_s - schedule.window_s - 1, self._are_all_down)
        delays_s = [members[n].woke_at - at for n, at in up_at.items() if members[n].woke_at >= at]
        first_at = min(up_at.values(), default=due_at)
        return CheckIn(
            asleep=len(up_at),
            heard=len(delays_s),
            heard_s=round(max(delays_s), 1) if delays_s else None,
            up_s=round(clock.time() - first_at) if is_over and up_at else None,
        )
