"""What the built-in sampler needs for one point, given its period."""

import math

from node_agent.protocol.limits import SAMPLE_OVERHEAD_BYTES

_BOARD_SENSOR = "temperature_c"  # the key of a sample when the request names no sensor
_SAMPLE_BYTES = len('{"": -1.23456789012e-100}')  # beside the sensor's name
_PICTURE_BYTES = 21_000  # a PNG of 160 by 120 that does not compress, with its parts' headers
_READING_J = 0.02  # an estimate: a thermometer's conversion, and 30 ms of a busy CPU
_CAMERA_W, _CAMERA_ON_S = 0.2, 13  # the paper's figure, from opening the camera until it is closed


def reading_bps(period_s: float, sensor: str | None) -> float:
    """The rate that carries one number in each period."""
    size = len((sensor or _BOARD_SENSOR).encode()) + _SAMPLE_BYTES + SAMPLE_OVERHEAD_BYTES
    return _rounded_up(8 * size / period_s)


def sampler_defaults(period_s: float, sensor: str | None) -> dict[str, float | str]:
    """The defaults of a request with a period. A site tells a camera only by its name."""
    rate_bps, joules = reading_bps(period_s, sensor), _READING_J
    if "camera" in (sensor or "").lower():
        rate_bps, joules = 8 * _PICTURE_BYTES / period_s, _CAMERA_W * min(_CAMERA_ON_S, period_s)
    return {
        "rate_bps": _rounded_up(rate_bps),
        "memory_kb": 64,
        "cpu_mips": 2,
        "power_w": _rounded_up(joules / period_s),
        "on_crash": "retry",
    }


def _rounded_up(amount: float) -> float:
    """Up to three significant digits."""
    scale = 10 ** (2 - math.floor(math.log10(amount)))
    return float(f"{math.ceil(round(amount * scale, 6)) / scale:.3g}")
