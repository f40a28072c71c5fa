"""The Debian packages that the file of board settings asks for."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from node_agent.toml_table import Table

KEY = "packages"
_FOR_CAMERAS = "python3-pil"  # programs decode, scale and encode pictures with it
_NAME = re.compile(r"[a-z0-9][a-z0-9+.-]+")  # Debian Policy, 5.6.1
# A request's `packages` takes such names. The playbook refuses any other that Debian lacks.
_PYTHON_NAMES = {
    "numpy": "python3-numpy",
    "scipy": "python3-scipy",
    **dict.fromkeys(("pil", "pillow"), "python3-pil"),
    **dict.fromkeys(("cv2", "opencv", "opencv-python", "opencv-python-headless"), "python3-opencv"),
}


def packages_in(table: Table) -> list[str]:
    names = table.values.get(KEY, [])
    if not isinstance(names, list):
        raise table.error(KEY, 'must be a list, such as ["python3-numpy"]')
    for name in names:
        if meant := _PYTHON_NAMES.get(str(name).lower()):
            raise table.error(KEY, f"Debian has no package {name!r}; did you mean {meant!r}?")
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            rule = 'in lower case and with no version, such as "python3-numpy"'
            raise table.error(KEY, f"{name!r} must be the name of a Debian package, {rule}")
    return names


def packages_of(listed: Iterable[str], sensors: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Return a node's packages: those listed for it, and what its sensors need."""
    has_camera = any(sensor.get("source") == "camera" for sensor in sensors.values())
    return sorted({*listed, *[_FOR_CAMERAS] * has_camera})
