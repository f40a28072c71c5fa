"""Checks each configured sensor by taking a reading, and judges what it gives."""

import asyncio
import errno
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from node_agent.board import Frame, ReadResult
from node_agent.check import power
from node_agent.check.finding import Finding
from node_agent.config import Config
from node_agent.programs.vsn import Picture
from node_agent.sensors import hub
from node_agent.sensors.config import SensorConfig
from node_agent.sensors.sources import unit
from node_agent.sensors.worker import Worker

# A working DHT11 or DHT22 fails every few readings, and needs 2 s between two. The same pauses
# give a USB camera time to appear once it has power.
ATTEMPTS, PAUSE_S = 6, 2.0

_REMEDIES = {
    "iio": "check the wiring and the driver's overlay; see /sys/bus/iio/devices/*/name and in_*",
    "hwmon": "check the wiring and the driver's overlay; see /sys/class/hwmon/*/name and *_input",
    "w1": "check the power, the pull-up and the w1-gpio overlay; see /sys/bus/w1/devices",
    "camera": "plug in a camera that gives YUYV or MJPEG; see /dev/v4l/by-id",
}
# By the unit: what the air around a node can be.
_LIKELY = {"°C": (-60, 150), "%": (1, 105), "kPa": (30, 130), "lx": (0, 200_000)}
_THOUSANDTH_OF_A_ROOM_C = (0.005, 0.05)


def findings(config: Config, root: Path) -> Iterator[Finding]:
    """If a sensor does not answer, it is read again with what the `activate` hook powers."""
    sensors = config.board.sensors
    if not config.board.hooks.activate:
        yield from asyncio.run(check_sensors(sensors, root))
        return
    first = dict(zip(sensors, asyncio.run(check_sensors(sensors, root, attempts=1)), strict=True))
    yield from (each for each in first.values() if each.verdict != "FAIL")
    if not (failed := {name: sensors[name] for name in sensors if first[name].verdict == "FAIL"}):
        return
    found: list[Finding] = []
    try:
        with power.powered(config, root) as is_on:
            if is_on:
                found = asyncio.run(check_sensors(failed, root, may_appear=True))
    except OSError as error:
        # As in the agent, a `sleep` hook that fails is only a warning.
        remedy = "run the check as root, or fix the hook"
        yield Finding("warn" if found else "FAIL", "hooks", str(error), remedy)
    remedy = "check again as root, once an agent of this release runs and its activate hook works"
    yield from found or [
        Finding("warn", "sensors", f"{first[name].fact}; it may be switched off", remedy)
        for name in failed
    ]


async def check_sensors(
    sensors: Mapping[str, SensorConfig],
    root: Path,
    attempts: int = ATTEMPTS,
    *,
    may_appear: bool = False,
) -> list[Finding]:
    async def check(name: str, config: SensorConfig) -> Finding:
        worker, failures = Worker(config, root), 0
        while isinstance(outcome := await _read(worker), OSError):
            failures += 1
            is_absent = isinstance(outcome, FileNotFoundError) and not may_appear
            if failures == attempts or is_absent or _is_in_use(outcome, config):
                break
            await asyncio.sleep(PAUSE_S)
        if outcome is None:
            outcome = OSError(f"it gave no answer for {hub.TIMEOUT_S:g} s")
        finding = _judge(name, config, outcome)
        if failures and not isinstance(outcome, OSError):
            return finding._replace(fact=f"{finding.fact} (attempt {failures + 1})")
        return finding

    return await asyncio.gather(*(check(name, config) for name, config in sensors.items()))


async def _read(worker: Worker) -> ReadResult | None:
    """Returns None if the sensor hangs."""
    outcomes: asyncio.Queue[ReadResult] = asyncio.Queue()
    worker.read(outcomes.put_nowait)
    try:
        return await asyncio.wait_for(outcomes.get(), hub.TIMEOUT_S)
    except TimeoutError:
        return None


def _is_in_use(error: OSError, config: SensorConfig) -> bool:
    return config.source == "camera" and str(error).endswith(os.strerror(errno.EBUSY))


def _judge(name: str, config: SensorConfig, outcome: ReadResult) -> Finding:
    if isinstance(outcome, Picture | Frame):
        kind = "MJPEG" if isinstance(outcome, Frame) else "pictures"
        fact = f"{name} gives {kind} of {outcome.width} by {outcome.height}"
        return Finding("ok", "sensors", fact)
    if not isinstance(outcome, OSError):
        return _judge_number(name, config, outcome)
    if _is_in_use(outcome, config):
        remedy = "check again when no lease reads it"
        return Finding("warn", "sensors", f"{name} is in use: {outcome}", remedy)
    return Finding("FAIL", "sensors", f"{name}: {outcome}", _REMEDIES[config.source])


def _judge_number(name: str, config: SensorConfig, value: float) -> Finding:
    symbol = unit(config).symbol
    shown = "after its scale" if config.scale else symbol or "in the unit of its driver"
    fact = f"{name} reads {value:g} {shown}"
    # The operator's scale may correct the driver, or else lead to another unit.
    doubt = _doubt((value - config.offset) / (config.scale or 1), symbol)
    if not (doubt and _doubt(value, symbol)):
        return Finding("ok", "sensors", fact)
    remedy = "compare it with another instrument; if the driver has another unit, set `scale`"
    return Finding("warn", "sensors", f"{fact}, which is doubtful: {doubt}", remedy)


def _doubt(value: float, symbol: str) -> str:
    if symbol not in _LIKELY:
        return ""
    lowest, highest = _LIKELY[symbol]
    if not lowest <= value <= highest:
        return f"{lowest:,} to {highest:,} {symbol} is likely"
    if symbol == "°C" and _THOUSANDTH_OF_A_ROOM_C[0] <= value <= _THOUSANDTH_OF_A_ROOM_C[1]:
        return "unless it is freezing there, that is 1,000 times too small"
    return ""
