"""Finds sysfs devices by names that are stable across boots, and reads their attributes."""

import contextlib
import errno
from pathlib import Path

IIO, HWMON = "sys/bus/iio/devices", "sys/class/hwmon"
# The AM335x's own ADC, whose driver may give no scale.
ADC_NAME, ADC_FULL_SCALE, ADC_REFERENCE_V = "TI-am335x-adc", 4095, 1.8
BUSY = (errno.EAGAIN, errno.EBUSY)


def devices_named(folder: Path, identity: str) -> list[Path]:
    """The devices of this name. Do not cache them: a driver may load late, or be reloaded."""
    if (folder / identity).is_dir():
        return [folder / identity]
    found = [path for path in sorted(folder.glob("*")) if identity in identities(path)]
    if not found:
        raise FileNotFoundError(f"{folder} has no device {identity!r}")
    return found


def identities(device: Path) -> list[str]:
    """A device's stable names, such as the I2C address 2-0040. hwmon2 may change at a boot."""
    link = device / "device"
    names = [link.resolve().name] if link.exists() else []
    if not names and device.is_symlink():  # on a bus, a device lies within its parent
        names.append(device.resolve().parent.name)
    for file in ("label", "name"):
        with contextlib.suppress(OSError):
            names.append((device / file).read_text(errors="replace").strip())
    # A platform device's name ends in a count, as in TI-am335x-adc.0.auto.
    return names + [name.rsplit(".", 2)[0] for name in names if name.endswith(".auto")]


def read_number(path: Path) -> float:
    try:
        return float(path.read_bytes())
    except ValueError:
        raise OSError(f"{path} holds no number") from None


def read_optional(path: Path) -> float | None:
    try:
        return read_number(path)
    except OSError as error:
        # Drivers also list values that they cannot give. Any other failure must show, or the
        # figure would jump between two ways of calculating it.
        if error.errno in (errno.ENOENT, errno.ENODATA, errno.EINVAL):
            return None
        raise
