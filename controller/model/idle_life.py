"""How long each battery lasts with no lease, by the site file, and the warnings that follow."""

from collections import defaultdict
from collections.abc import Sequence

from pydantic import BaseModel

from controller.model import check_ins
from controller.model.boards import BOARDS, SUSPENDED, is_board_figure
from controller.model.check_in_checks import findings
from controller.model.site import Node, Site
from controller.model.times import format_duration

_NAMES_SHOWN = 3
_CENTURY_S = 100 * 365 * 86_400


class NodeGroup(BaseModel):
    """Battery nodes with equal figures."""

    nodes: list[str]
    usable_j: float  # a full battery, above its reserve
    sleep_w: float  # what a node draws with no lease, with any check-ins
    unmeasured_board: str | None  # the board whose published figure that is, if any
    life_s: float
    reaches_service: bool | None  # None without a service interval
    check_in_s: float | None = None  # None for nodes that stay up

    @property
    def life(self) -> str:
        return "over 100 years" if self.life_s > _CENTURY_S else format_duration(self.life_s)


class IdleLife(BaseModel):
    service_interval_s: float | None
    groups: list[NodeGroup]  # the shortest life first; without the nodes that have no `sleep_w`
    no_draw: list[str]  # battery nodes whose `idle_w` or `sleep_w` is 0
    check_in_warnings: list[str] = []
    check_in_nodes: list[str] = []  # that those are about

    @property
    def service_interval(self) -> str:
        return format_duration(self.service_interval_s) if self.service_interval_s else "not set"

    @property
    def short_lived(self) -> list[str]:
        """The nodes that do not reach the service, the shortest life first."""
        short = (group for group in self.groups if group.reaches_service is False)
        return [name for group in short for name in group.nodes]

    def warnings(self) -> list[str]:
        found = []
        if self.no_draw:
            boards = " or ".join(f'"{name}"' for name in BOARDS)
            found.append(
                f"idle_w or sleep_w is 0 for {some_names(self.no_draw)}, but a real board drains "
                f"its battery even with no lease; set both keys, or board = {boards}"
            )
        if short := self.short_lived:
            first = self.groups[0]
            basis = ", by an unmeasured figure" if first.unmeasured_board else ""
            found.append(
                f"even with no lease, {some_names(short)} will not last the service interval of "
                f"{self.service_interval} ({short[0]} lasts {first.life}{basis}); "
                "use larger batteries or mains, or shorten service_interval_h"
            )
        return found + self.check_in_warnings


def idle_life(site: Site) -> IdleLife:
    interval_s = None if site.service_interval_h is None else 3600 * site.service_interval_h
    nodes = [node for node in site.nodes if node.on_battery]
    schedules = check_ins.schedules(site.nodes)
    found = findings(site, schedules)
    staying_up = {name for finding in found for name in finding.stay_up}
    alike: defaultdict[tuple[float, float, str | None, float | None], list[str]] = defaultdict(list)
    for node in nodes:
        schedule = None if node.id in staying_up else schedules.get(node.id)
        watts = node.idle_w if node.id in staying_up else check_ins.resting_w(node, schedule)
        if watts:
            is_published = _suspends(node) if schedule else is_board_figure(node.board, watts)
            board = node.board if is_published else None
            period_s = schedule.period_s if schedule else None
            alike[node.battery_j - node.reserve_j, watts, board, period_s].append(node.id)
    groups = [
        NodeGroup(
            nodes=names,
            usable_j=usable_j,
            sleep_w=sleep_w,
            unmeasured_board=board,
            life_s=usable_j / sleep_w,
            reaches_service=None if interval_s is None else usable_j / sleep_w >= interval_s,
            check_in_s=period_s,
        )
        for (usable_j, sleep_w, board, period_s), names in alike.items()
    ]
    return IdleLife(
        service_interval_s=interval_s,
        groups=sorted(groups, key=lambda group: group.life_s),
        no_draw=[node.id for node in nodes if not (node.idle_w and node.sleep_w)],
        check_in_warnings=[each.text.format(some_names(each.nodes)) for each in found],
        check_in_nodes=list(dict.fromkeys(name for each in found for name in each.nodes)),
    )


def _suspends(node: Node) -> bool:
    """Whether it has the published figure for a suspended board."""
    return node.sleep_w == SUSPENDED["sleep_w"]


def some_names(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")
