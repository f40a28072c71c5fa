"""Logs the idle life that the site file gives the batteries."""

from controller.events import EventLog
from controller.model.idle_life import IdleLife, idle_life, some_names
from controller.model.site import Site
from controller.model.times import format_duration

_GROUPS_LOGGED, _NODES_LOGGED = 3, 20

log = EventLog(__name__)


def announce_idle_life(site: Site) -> None:
    life = idle_life(site)
    if warnings := life.warnings():
        nodes = list(dict.fromkeys(life.no_draw + life.short_lived + life.check_in_nodes))
        concerned = {"count": len(nodes), "nodes": nodes[:_NODES_LOGGED]}
        reason = "; also, ".join(warnings)
        log.warning("site.idle_life", summary=_summary(life), **concerned, reason=reason)
    elif life.groups:
        log.info("site.idle_life", summary=_summary(life))


def _summary(life: IdleLife) -> str:
    parts = [
        f"{group.life}{' (unmeasured)' if group.unmeasured_board else ''} "
        f"on {some_names(group.nodes)}"
        + (
            f", with a check-in every {format_duration(group.check_in_s)}"
            if group.check_in_s
            else ""
        )
        for group in life.groups[:_GROUPS_LOGGED]
    ]
    if others := sum(len(group.nodes) for group in life.groups[_GROUPS_LOGGED:]):
        parts.append(f"no less on {others:,} more")
    return f"{'; '.join(parts) or 'idle life unknown'}; service interval {life.service_interval}"
