"""The [sleep] table of the agent's configuration. docs/sleep-setup.md describes every key."""

from dataclasses import dataclass, fields

from node_agent.hooks import is_command
from node_agent.toml_table import Table, suggest

# Each way down, with the keys that are its own.
WAYS = {"mem": ("rtc",), "freeze": ("rtc",), "timer": ("command", "shut_down", "cut_within_s")}
_SHARED_KEYS = ("way", "hold_s", "sleep_w")


@dataclass(frozen=True)
class SleepConfig:
    way: str
    rtc: str = "rtc0"
    command: tuple[str, ...] = ()
    shut_down: bool = False
    cut_within_s: float = 60
    hold_s: float = 300
    sleep_w: float = 0  # 0 if unknown


def sleep_config(top: Table) -> SleepConfig:
    table = top.table("sleep", [each.name for each in fields(SleepConfig)])
    table.require("way")
    if (way := table.text("way")) not in WAYS:
        raise table.error("way", f"unknown way {way!r}; {suggest(way, WAYS)}")
    for key in table.values:
        if key not in (*_SHARED_KEYS, *WAYS[way]):
            raise table.error(key, f'has no meaning with way = "{way}"')
    if way == "timer":
        table.require("command")
        if not is_command(table.values["command"]):
            raise table.error("command", 'must be a list like ["program", "argument"]')
    rtc = table.text("rtc") or SleepConfig.rtc
    if not (rtc.startswith("rtc") and rtc[3:].isdecimal()):
        raise table.error("rtc", f'must be a name in /sys/class/rtc, like "rtc1", got {rtc!r}')
    return SleepConfig(
        way,
        rtc,
        tuple(table.values.get("command", ())),
        table.flag("shut_down"),
        table.number("cut_within_s", SleepConfig.cut_within_s, 5, 600),
        table.number("hold_s", SleepConfig.hold_s, 10, 86_400),
        table.number("sleep_w", 0, 0, 1e6),
    )
