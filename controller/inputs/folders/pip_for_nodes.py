"""Runs pip as if on a node, and keeps it from building anything.

It runs as a script in a process of its own, so it imports nothing from this package.
"""

import importlib
import runpy
import shutil
import sys
from typing import Any

NODE_MARKERS = {
    "implementation_name": "cpython",
    "implementation_version": "3.11.2",
    "os_name": "posix",
    "platform_machine": "armv7l",
    "platform_python_implementation": "CPython",
    "platform_release": "6.1.0",
    "platform_system": "Linux",
    "platform_version": "",
    "python_full_version": "3.11.2",
    "python_version": "3.11",
    "sys_platform": "linux",
}
BUILD_REFUSED = "no program may be started while packing"


def _judge_markers_as_a_node() -> None:
    """pip's --platform and --python-version choose wheels, but no option reaches its markers."""
    markers: Any = importlib.import_module("pip._vendor.packaging.markers")
    markers.default_environment = NODE_MARKERS.copy
    if not markers.Marker("platform_machine == 'armv7l' and python_version == '3.11'").evaluate():
        sys.exit("ERROR: this version of pip cannot be made to resolve for the nodes")


def _forbid_builds() -> None:
    """--only-binary lets a source through if a wheel asks for it by URL. Builds are children."""
    keyring = shutil.which("keyring")  # may hold the password of a private index

    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "subprocess.Popen" and not (keyring and arguments[0] == keyring):
            raise PermissionError(BUILD_REFUSED)

    sys.addaudithook(audit)


if __name__ == "__main__":
    _judge_markers_as_a_node()
    _forbid_builds()
    runpy.run_module("pip", run_name="__main__", alter_sys=True)
