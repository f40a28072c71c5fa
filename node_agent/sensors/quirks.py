"""Corrections for the IIO drivers that do not give the units of the kernel's ABI.

Fixes to such drivers reach the stable kernels too, as those for the BME680's pressure and the
HDC3020 did. So a kernel's version does not tell whether it has one, and each quirk is recognised
by what the driver shows.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from node_agent.sensors import sysfs
from node_agent.sensors.config import SensorConfig


class _Quirk(NamedTuple):
    factor: float
    is_shown: Callable[[float, float], bool]  # by the value and the `_scale`, in the ABI's unit


# Whole degrees or percent, for thousandths. None of these chips resolves less than a thousandth.
_WHOLE_SCALE = _Quirk(1000, lambda _, scale: abs(scale) < 1)
_WHOLE_PERCENT = _Quirk(1000, lambda value, _: value <= 100)
_HECTOPASCALS = _Quirk(0.1, lambda value, _: value > 200)  # these measure from 30 to 130 kPa

# By the driver's name and the channel's type.
_QUIRKS = {
    ("bme680", "humidityrelative"): _WHOLE_PERCENT,
    ("bme680", "pressure"): _HECTOPASCALS,
    ("bm1390", "pressure"): _HECTOPASCALS,
    ("hdc3020", "humidityrelative"): _WHOLE_SCALE,
    ("hdc3020", "temp"): _WHOLE_SCALE,
    ("hp206c", "temp"): _WHOLE_SCALE,
    ("hts221", "humidityrelative"): _WHOLE_SCALE,
    ("hts221", "temp"): _WHOLE_SCALE,
    ("mpl3115", "temp"): _WHOLE_SCALE,
}
_SCALED_OFFSET = ("icp10100", -45_000)  # of its temperature, which the ABI has in counts


def corrected(device: Path, config: SensorConfig, kind: str, value: float, scale: float) -> float:
    """Returns the value in the ABI's unit, unless the operator's `scale` already sees to that."""
    for name in sysfs.identities(device):
        if (quirk := _QUIRKS.get((name, kind))) and quirk.is_shown(value, scale):
            # Within a factor of 2, which allows for a calibration or for Fahrenheit.
            is_compensated = abs(math.log2(abs(config.scale or 1) / quirk.factor)) <= 1
            return value if is_compensated else value * quirk.factor
    return value


def offset_in_counts(device: Path, offset: float, scale: float) -> float:
    name, scaled = _SCALED_OFFSET
    return offset / scale if offset == scaled and name in sysfs.identities(device) else offset
