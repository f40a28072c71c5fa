"""Measures the energy left in a battery, by a fuel gauge, a power monitor or the ADC.

A BeagleBone has no battery sensor of its own. A source raises OSError if it has no valid reading.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from node_agent.sensors import sysfs
from node_agent.sensors.sysfs import ADC_FULL_SCALE, ADC_REFERENCE_V, read_number, read_optional

Curve = tuple[tuple[float, float], ...]  # volts and percent of the energy left, both rising
Source = Callable[[], float]  # joules

# Each source, with its required keys.
SOURCES = {
    "none": (),
    "gauge": (),
    "ina2xx": ("capacity_j", "curve"),
    "adc": ("capacity_j", "curve", "channel", "divider"),
}
# The folder that lists such devices, and the file and prefix by which one is known.
_DEVICES = {
    "gauge": ("sys/class/power_supply", "type", "Battery"),
    "ina2xx": (sysfs.HWMON, "name", "ina2"),
    "adc": (sysfs.IIO, "name", sysfs.ADC_NAME),
}
_J_PER_UWH = 3.6e-3
_ADC_READS, _ADC_ATTEMPTS = 3, 8


@dataclass(frozen=True)
class BatteryConfig:
    source: str = "none"
    device: str = ""  # empty takes the only one of its kind
    capacity_j: float = 0  # 0 if unknown
    curve: Curve = ()
    channel: int = 0
    divider: float = 1  # the battery's voltage over the pin's
    shunt_ohm: float = 0  # 0 uses the driver's value


class Rest(NamedTuple):
    """A time for which nothing has measured the battery, since the board was down."""

    left_j: float  # before it
    down_s: float
    down_w: float  # 0 if unknown
    up_s: float  # spent in booting


def open_battery(
    config: BatteryConfig, root: Path, now: Callable[[], float], rest: Rest | None = None
) -> Source | None:
    match config.source:
        case "gauge":
            return lambda: _read_gauge(_device(config, root), config)
        case "adc":
            return lambda: _by_curve(_read_adc_v(_device(config, root), config), config)
        case "ina2xx":
            return _PowerMonitor(config, root, now, rest).read_j
    return None


def find_devices(source: str, root: Path) -> list[Path]:
    folder, label, prefix = _DEVICES[source]
    labels = sorted((root / folder).glob(f"*/{label}"))
    return [path.parent for path in labels if path.read_text().startswith(prefix)]


def _device(config: BatteryConfig, root: Path) -> Path:
    """Finds the device. Called for each reading, since its driver may load after the agent."""
    folder = root / _DEVICES[config.source][0]
    if config.device:
        return sysfs.devices_named(folder, config.device)[0]
    found = find_devices(config.source, root)
    if len(found) > 1:
        names = ", ".join(path.name for path in found)
        raise OSError(f"{folder} has several that fit ({names}); set battery.device")
    if not found:
        raise OSError(f"{folder} has no {config.source} device")
    return found[0]


def _by_curve(volts: float, config: BatteryConfig) -> float:
    (lowest_v, lowest), (highest_v, highest) = config.curve[0], config.curve[-1]
    # A loose wire must not pass for an empty battery, nor a wrong divider for a full one.
    if not 0.6 * lowest_v <= volts <= 1.2 * highest_v:
        raise OSError(f"{volts:.2f} V is far off the curve ({lowest_v:g} to {highest_v:g} V)")
    percent = lowest if volts < lowest_v else highest
    for (low_v, low), (high_v, high) in pairwise(config.curve):
        if low_v <= volts < high_v:
            percent = low + (high - low) * (volts - low_v) / (high_v - low_v)
    return config.capacity_j * percent / 100


def _read_gauge(device: Path, config: BatteryConfig) -> float:
    """Reads a fuel gauge in joules, from the most direct attributes that it has."""

    def value(name: str) -> float | None:
        return read_optional(device / name)

    if value("present") == 0:
        raise OSError(f"{device} says that no battery is present")
    if (energy_uwh := value("energy_now")) is not None:
        return energy_uwh * _J_PER_UWH
    full_j = (value("energy_full") or 0) * _J_PER_UWH or config.capacity_j
    if (charge_uah := value("charge_now")) is not None:
        if full_j and (full_uah := value("charge_full")):
            return full_j * charge_uah / full_uah
        if microvolts := value("voltage_now"):
            return charge_uah * microvolts / 1e6 * _J_PER_UWH
    if full_j and (percent := value("capacity")) is not None:
        return full_j * percent / 100
    if config.capacity_j and config.curve and (microvolts := value("voltage_now")):
        return _by_curve(microvolts / 1e6, config)
    raise OSError(
        f"{device} gives no energy_now or charge_now; "
        "its capacity needs battery.capacity_j, and its voltage_now also needs battery.curve"
    )


def _read_adc_v(device: Path, config: BatteryConfig) -> float:
    path = device / f"in_voltage{config.channel}_raw"
    counts: list[float] = []
    for _ in range(_ADC_ATTEMPTS):
        try:
            counts.append(read_number(path))
        except OSError as error:
            if error.errno not in sysfs.BUSY:
                raise
        if len(counts) == _ADC_READS:
            break
    if not counts:
        raise OSError(f"{path} stays busy; another program may be sampling the ADC")
    median = sorted(counts)[len(counts) // 2]
    if median >= ADC_FULL_SCALE:
        raise OSError(f"{path} is at full scale; the pin must stay below {ADC_REFERENCE_V} V")
    return median / ADC_FULL_SCALE * ADC_REFERENCE_V * config.divider


class _PowerMonitor:
    """Estimates the energy left from an INA2xx, with a complementary filter.

    Integrated power is smooth but drifts; voltage does not drift but sags under load. So the
    estimate follows the power, and converges slowly on the voltage curve.
    """

    TIME_CONSTANT_S = 1800
    # This many readings in a row, each off by this share of the capacity, mean a battery swap.
    SWAP_READINGS, SWAP_SHARE = 3, 0.3
    # One reading of the voltage ends a sleep. If its draw is known, that reading weighs as much as
    # this many seconds' worth, at most.
    LONGEST_REST_S = 300

    def __init__(
        self, config: BatteryConfig, root: Path, now: Callable[[], float], rest: Rest | None
    ) -> None:
        self._rest = rest
        self._config = config
        self._root = root
        self._now = now
        self._last: tuple[float, float, float] | None = None  # time, watts, joules
        self._outliers = 0

    def read_j(self) -> float:
        device, capacity_j = _device(self._config, self._root), self._config.capacity_j
        left_j = curve_j = _by_curve(read_number(device / "in1_input") / 1e3, self._config)
        now, power_w = self._now(), self._read_power_w(device)
        if self._last is not None:
            then, earlier_w, earlier_j = self._last
            counted_j = earlier_j - (now - then) * (power_w + earlier_w) / 2
            is_far = abs(curve_j - counted_j) > self.SWAP_SHARE * capacity_j
            self._outliers = self._outliers + 1 if is_far else 0
            if self._outliers < self.SWAP_READINGS:
                left_j += (counted_j - curve_j) * math.exp((then - now) / self.TIME_CONSTANT_S)
        elif rest := self._rest:
            counted_j = rest.left_j - rest.down_s * rest.down_w - rest.up_s * power_w
            down_s = min(rest.down_s, self.LONGEST_REST_S) if rest.down_w else rest.down_s
            # A check-in may be over before further readings could confirm a swap.
            if abs(curve_j - counted_j) <= self.SWAP_SHARE * capacity_j:
                weight = math.exp(-(down_s + rest.up_s) / self.TIME_CONSTANT_S)
                left_j += (counted_j - curve_j) * weight
        left_j = min(max(left_j, 0), capacity_j)
        self._last = (now, power_w, left_j)
        return left_j

    def _read_power_w(self, device: Path) -> float:
        """Reads the power. It takes the current's sign, and so is negative while charging."""
        power_w = math.copysign(
            read_number(device / "power1_input") / 1e6, read_number(device / "curr1_input")
        )
        if self._config.shunt_ohm:  # the driver assumes 10 milliohms unless it was told otherwise
            power_w *= read_number(device / "shunt_resistor") / 1e6 / self._config.shunt_ohm
        return power_w
