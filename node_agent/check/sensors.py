"""Checks each configured sensor by taking one reading."""

import asyncio
import errno
import os
from collections.abc import Mapping
from pathlib import Path

from node_agent.board import Frame, ReadResult
from node_agent.check.finding import Finding
from node_agent.programs.vsn import Picture
from node_agent.sensors import hub
from node_agent.sensors.config import SensorConfig
from node_agent.sensors.sources import unit
from node_agent.sensors.worker import Worker

_REMEDIES = {
    "iio": "check the wiring and the driver's overlay; see /sys/bus/iio/devices/*/name and in_*",
    "hwmon": "check the wiring and the driver's overlay; see /sys/class/hwmon/*/name and *_input",
    "w1": "check the power, the pull-up and the w1-gpio overlay; see /sys/bus/w1/devices",
    "camera": "plug in a camera that gives YUYV, and power it if a hook does; see /dev/v4l/by-id",
}


async def check_sensors(sensors: Mapping[str, SensorConfig], root: Path) -> list[Finding]:
    return await asyncio.gather(*(_check(name, config, root) for name, config in sensors.items()))


async def _check(name: str, config: SensorConfig, root: Path) -> Finding:
    outcomes: asyncio.Queue[ReadResult] = asyncio.Queue()
    Worker(config, root).read(outcomes.put_nowait)
    try:
        outcome = await asyncio.wait_for(outcomes.get(), hub.TIMEOUT_S)
    except TimeoutError:
        outcome = OSError(f"it gave no answer for {hub.TIMEOUT_S:g} s")
    if isinstance(outcome, Picture | Frame):
        return Finding(
            "ok", "sensors", f"{name} gives pictures of {outcome.width} by {outcome.height}"
        )
    if not isinstance(outcome, OSError):
        symbol = "after its scale" if config.scale else unit(config).symbol
        return Finding(
            "ok", "sensors", f"{name} reads {outcome:g} {symbol or 'in the unit of its driver'}"
        )
    if config.source == "camera" and str(outcome).endswith(os.strerror(errno.EBUSY)):
        return Finding(
            "warn", "sensors", f"{name} is in use: {outcome}", "check again when no lease reads it"
        )
    return Finding("FAIL", "sensors", f"{name}: {outcome}", _REMEDIES[config.source])
