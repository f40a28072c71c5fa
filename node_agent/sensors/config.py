"""The `[sensors.NAME]` tables. docs/sensors.md describes every key."""

import re
from typing import NamedTuple

from node_agent.toml_table import Table, suggest

KEYS = ("source", "device", "channel", "scale", "offset")
# Each source, with the keys that it takes.
SOURCES = {
    "iio": KEYS,
    "hwmon": KEYS,
    "w1": ("source", "device", "scale", "offset"),
    "camera": ("source", "device"),
}
_CHANNELS = {
    "iio": (
        r"(?!in_)[a-z][a-z0-9_-]*(?<!_raw)(?<!_input)",
        '"temp" for in_temp_input, or "voltage1" for in_voltage1_raw',
    ),
    "hwmon": (r"(temp|humidity|in|curr|power|energy|fan)[0-9]+", '"temp1" for temp1_input'),
}


class SensorConfig(NamedTuple):
    source: str
    device: str = ""  # empty takes the only one that fits
    channel: str = ""
    scale: float | None = None
    offset: float = 0


def sensor_config(table: Table) -> SensorConfig:
    table.require("source")
    if (source := table.text("source")) not in SOURCES:
        raise table.error("source", f"unknown source {source!r}; {suggest(source, SOURCES)}")
    for key in table.values:
        if key not in SOURCES[source]:
            raise table.error(key, f"does not apply to the source {source!r}")
    if source in _CHANNELS:
        table.require("channel")
        pattern, example = _CHANNELS[source]
        channel = table.values["channel"]
        if not (isinstance(channel, str) and re.fullmatch(pattern, channel)):
            raise table.error("channel", f"must be like {example}; got {channel!r}")
    scale = table.number("scale", 1, -1e12, 1e12) if "scale" in table.values else None
    if scale == 0:
        raise table.error("scale", "must not be 0")
    offset = table.number("offset", 0, -1e12, 1e12)
    return SensorConfig(source, table.text("device"), table.text("channel"), scale, offset)
