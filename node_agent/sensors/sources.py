"""Finds a sensor's device and reads it. Every call here may block, even for ever."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from node_agent.sensors import quirks, sysfs
from node_agent.sensors.config import SensorConfig

_FOLDERS = {
    "iio": sysfs.IIO,
    "hwmon": sysfs.HWMON,
    "w1": "sys/bus/w1/devices",
    "camera": "sys/class/video4linux",
}
_THERMOMETERS = ("10-", "22-", "28-", "3b-", "42-")  # the families that w1_therm drives
_ATTEMPTS = 8


class Unit(NamedTuple):
    symbol: str
    factor: float  # from the kernel's unit


# From the kernel's ABI/testing/sysfs-bus-iio and hwmon/sysfs-interface.rst.
_UNITS = {
    "iio": {
        "temp": Unit("°C", 1e-3),
        "humidityrelative": Unit("%", 1e-3),
        "voltage": Unit("V", 1e-3),
        "current": Unit("A", 1e-3),
        "power": Unit("W", 1e-3),
        "pressure": Unit("kPa", 1),
        "illuminance": Unit("lx", 1),
        "accel": Unit("m/s²", 1),
        "anglvel": Unit("rad/s", 1),
        "magn": Unit("G", 1),
    },
    "hwmon": {
        "temp": Unit("°C", 1e-3),
        "humidity": Unit("%", 1e-3),
        "in": Unit("V", 1e-3),
        "curr": Unit("A", 1e-3),
        "power": Unit("W", 1e-6),
        "energy": Unit("J", 1e-6),
        "fan": Unit("rpm", 1),
    },
    "w1": {"": Unit("°C", 1e-3)},
}


def unit(config: SensorConfig) -> Unit:
    return _UNITS[config.source].get(_kind(config.channel), Unit("", 1))


def find_device(config: SensorConfig, root: Path) -> Path:
    folder = root / _FOLDERS[config.source]
    named = sysfs.devices_named(folder, config.device) if config.device else folder.glob("*")
    found = sorted(path for path in named if _fits(path, config))
    if len(found) > 1:
        names = ", ".join(_stable_name(path, config) for path in found)
        raise OSError(f"{folder} has several that fit ({names}); set its `device`")
    if not found:
        kind = {"w1": "thermometer", "camera": "camera"}.get(config.source)
        place = f"{config.device!r} in {folder}" if config.device else folder
        raise FileNotFoundError(f"{place} has no {kind or f'channel {config.channel!r}'}")
    return found[0]


def measure(config: SensorConfig, root: Path) -> float:
    value = _READERS[config.source](find_device(config, root), config)
    return float(f"{value * (config.scale or 1) + config.offset:.12g}")  # without binary noise


def _fits(device: Path, config: SensorConfig) -> bool:
    match config.source:
        case "iio":
            return any((device / f"in_{config.channel}_{end}").exists() for end in ("input", "raw"))
        case "hwmon":
            return (device / f"{config.channel}_input").exists()
        case "w1":
            return device.name.startswith(_THERMOMETERS)
    return not sysfs.read_optional(device / "index")  # a webcam's second device is for metadata


def _stable_name(device: Path, config: SensorConfig) -> str:
    names = sysfs.identities(device)
    return names[0] if names and config.source != "w1" else device.name


def _kind(channel: str) -> str:
    return re.sub("[^a-z].*", "", channel)


def _read_iio(device: Path, config: SensorConfig) -> float:
    channel, (symbol, factor) = config.channel, unit(config)
    if (processed := device / f"in_{channel}_input").exists():
        return (
            quirks.corrected(device, config, _kind(channel), _read_when_free(processed), 1) * factor
        )

    def attribute(name: str) -> float | None:
        """Reads the channel's own attribute, or else one shared by channels of its type."""
        owners = (channel, re.sub("[0-9]", "", channel), channel.split("_")[0], _kind(channel))
        values = (sysfs.read_optional(device / f"in_{owner}_{name}") for owner in owners)
        return next((value for value in values if value is not None), None)

    raw, offset = _read_when_free(device / f"in_{channel}_raw"), attribute("offset") or 0
    if (scale := attribute("scale")) is not None:
        value = (raw + quirks.offset_in_counts(device, offset, scale)) * scale
        return quirks.corrected(device, config, _kind(channel), value, scale) * factor
    count = raw + offset
    if sysfs.ADC_NAME in sysfs.identities(device):
        return count * sysfs.ADC_REFERENCE_V / sysfs.ADC_FULL_SCALE
    if symbol and config.scale is None:
        raise OSError(f"{device} gives {channel} only as a count; set `scale`, in {symbol} a count")
    return count


def _read_when_free(path: Path) -> float:
    for _ in range(_ATTEMPTS):
        try:
            return sysfs.read_number(path)
        except OSError as error:
            if error.errno not in sysfs.BUSY:
                raise
    raise OSError(f"{path} stays busy; another program may be sampling it")


def _read_hwmon(device: Path, config: SensorConfig) -> float:
    if sysfs.read_optional(device / f"{config.channel}_fault"):
        raise OSError(f"{device} reports a fault on {config.channel}, such as an open wire")
    return _read_when_free(device / f"{config.channel}_input") * unit(config).factor


def _read_w1(device: Path, config: SensorConfig) -> float:
    """Reads `w1_slave`, since the `temperature` attribute hides the bytes that show a failure."""
    text = (device / "w1_slave").read_text(errors="replace")
    found = re.match(r"((?:[0-9a-f]{2} ){9}): crc=\w+ (YES|NO)\n.* t=(-?\d+)", text)
    if not found:
        raise OSError(f"{device.name} did not answer")
    scratchpad, millidegrees = bytes.fromhex(found[1]), int(found[3])
    if found[2] == "NO":
        raise OSError(f"the answer of {device.name} failed its CRC")
    if not any(scratchpad):  # which passes the CRC
        raise OSError(f"{device.name} answered with zeros; the data line is held low")
    # A true 85 °C has another byte 6. The driver makes this check only if it is asked to.
    if scratchpad[6] == 0x0C and millidegrees in (85_000, 127_937):
        shown = f"{millidegrees / 1000:.4g} °C"
        raise OSError(f"{device.name} gave {shown} without measuring; it was reset, or lacks power")
    return millidegrees * unit(config).factor


_READERS: dict[str, Callable[[Path, SensorConfig], float]] = {
    "iio": _read_iio,
    "hwmon": _read_hwmon,
    "w1": _read_w1,
}
