"""Checks the board itself: its files, battery, sensors, hooks and sandbox."""

import asyncio
import contextlib
import os
import shlex
import shutil
import stat
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from node_agent.battery import SOURCES, BatteryConfig, find_devices, open_battery
from node_agent.check import sensors
from node_agent.check.finding import Finding
from node_agent.check.power import SERVICE_CGROUP
from node_agent.config import Config, ProgramsConfig
from node_agent.hooks import Hooks
from node_agent.programs import ram_disk
from node_agent.programs.runner import ProgramRunner
from node_agent.programs.sandbox import Sandbox
from node_agent.protocol.messages import SandboxFeature
from node_agent.saving import formats
from node_agent.saving.storage import FileStorage

_BATTERY_REMEDIES = {
    "gauge": "load the gauge's driver by a device tree overlay; see /sys/class/power_supply",
    "ina2xx": "check the wiring, or: echo ina219 0x40 > /sys/bus/i2c/devices/i2c-2/new_device",
    "adc": "check the wiring, battery.channel and battery.divider, and the ADC's overlay",
}
_SANDBOX_FEATURES = {
    SandboxFeature.USER: ("a user id of its own", "run as root, as the service does"),
    SandboxFeature.LANDLOCK: (
        "Landlock on its files",
        "boot Linux 5.13 or later with landlock in lsm=",
    ),
    SandboxFeature.SECCOMP: (
        "a seccomp filter against sockets",
        "boot a kernel with CONFIG_SECCOMP_FILTER",
    ),
}
_VISION_PACKAGES = ("numpy", "cv2", "PIL")  # shown first
_PACKAGES_SHOWN = 6


def findings(config: Config, root: Path) -> Iterator[Finding]:
    yield Finding("ok", "config", f"node {config.node} of the site {config.site}")
    if config.secret_file:
        yield _secret(config.secret_file)
    yield _battery(config.board.battery, root)
    yield from sensors.findings(config, root)
    yield from _hooks(config.board.hooks)
    has_camera = any(each.source == "camera" for each in config.board.sensors.values())
    yield from _programs(config.board.programs, has_camera)
    yield _limits(root)
    yield _folder(config.board.programs.cache_dir, "cache_dir")
    yield _folder(config.board.programs.work_dir, "work_dir")
    yield from _saved(config)


def _secret(path: Path) -> Finding:
    if stat.S_IMODE(path.stat().st_mode) & 0o077:
        remedy = f"chmod 600 {shlex.quote(str(path))}"
        return Finding("FAIL", "password", f"other users have access to {path}", remedy)
    return Finding("ok", "password", f"only its owner can read {path}")


def _battery(config: BatteryConfig, root: Path) -> Finding:
    try:
        if source := open_battery(config, root, time.monotonic):
            return Finding("ok", "battery", f"{source():,.0f} J left, by the {config.source}")
        seen = [name for name in SOURCES if name != "none" and find_devices(name, root)]
    except OSError as error:
        return Finding("FAIL", "battery", str(error), _BATTERY_REMEDIES.get(config.source, ""))
    remedy = "on a battery, set battery.source"
    remedy += f"; this board has: {', '.join(seen)}" if seen else " after fitting a sensor"
    return Finding("warn", "battery", "not measured, so the controller estimates it", remedy)


def _hooks(hooks: Hooks) -> Iterator[Finding]:
    if not (hooks.activate or hooks.sleep):
        yield Finding("ok", "hooks", "none; an idle node switches nothing off")
    for name, commands in (("activate", hooks.activate), ("sleep", hooks.sleep)):
        for program, *_ in commands:
            if found := shutil.which(program):
                yield Finding("ok", "hooks", f"{name} runs {found}")
            else:
                remedy = "install it or make it executable; each argument is an item of its own"
                yield Finding("FAIL", "hooks", f"{name} cannot run {program!r}", remedy)


def _programs(config: ProgramsConfig, has_camera: bool = False) -> Iterator[Finding]:
    sandbox = Sandbox(config.python)
    if not sandbox.features:
        remedy = "set programs.python to the full path of a Python 3.11 or later"
        yield Finding("FAIL", "programs", sandbox.problem, remedy)
        return
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        runner = ProgramRunner(loop, config.cache_dir, config.work_dir, sandbox=sandbox)
    remedies = {feature: remedy for feature, (_, remedy) in _SANDBOX_FEATURES.items()}
    if sandbox.problem:
        remedy = "set programs.python to an interpreter that every user can run, as under /opt"
        remedies[SandboxFeature.USER] = remedy
        yield Finding("warn", "programs", sandbox.problem, remedy)
    remedy = remedies[SandboxFeature.USER]
    if runner.is_confining:
        yield Finding("ok", "programs", f"run by {sandbox.python}, apart from the agent's files")
    elif config.allow_unconfined:
        yield Finding("warn", "programs", "run unconfined, and can read the password", remedy)
    else:
        yield Finding("FAIL", "programs", "cannot be isolated, so they are refused", remedy)
    yield _packages(sandbox.packages)
    if has_camera and "PIL" not in sandbox.packages:
        fact = "without Pillow, programs get no other size, colour or JPEG, and nothing from MJPEG"
        yield Finding("warn", "packages", fact, "apt install python3-pil")
    for feature, (what, _) in _SANDBOX_FEATURES.items():
        if feature in sandbox.features:
            yield Finding("ok", "isolation", f"a program gets {what}")
        else:
            yield Finding("warn", "isolation", f"a program runs without {what}", remedies[feature])


def _packages(packages: Mapping[str, str]) -> Finding:
    names = sorted(packages, key=lambda name: (name not in _VISION_PACKAGES, name.lower()))
    listed = ", ".join(f"{name} {packages[name]}".strip() for name in names[:_PACKAGES_SHOWN])
    if len(names) > _PACKAGES_SHOWN:
        listed += f" and {len(names) - _PACKAGES_SHOWN} more"
    return Finding("ok", "packages", f"programs can import {listed or 'only the standard library'}")


def _limits(root: Path) -> Finding:
    """Check the cgroup limits of the service, which this process is not part of."""

    def has_controllers(name: str) -> bool:
        path = root / name
        return path.exists() and {"memory", "cpu"} <= set(path.read_text().split())

    if has_controllers(f"{SERVICE_CGROUP}/cgroup.subtree_control"):
        return Finding("ok", "limits", "the service limits memory and CPU by cgroup v2")
    if has_controllers("sys/fs/cgroup/cgroup.controllers"):
        remedy = "start vsn-agent.service, whose unit must say Delegate=yes"
    else:
        remedy = "boot with systemd.unified_cgroup_hierarchy=1 cgroup_enable=memory"
    return Finding("warn", "limits", "by watching /proc, not by cgroup v2", remedy)


def _folder(path: Path, key: str) -> Finding:
    nearest = next(folder for folder in (path, *path.parents) if os.path.lexists(folder))
    if nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK):
        # For root, the service or the agent mounts a larger one.
        if key == "work_dir" and os.geteuid() != 0 and ram_disk.is_too_small(nearest):
            fact = f"{path} is on a RAM disk that programs can fill within their memory_kb"
            return Finding("warn", "folders", fact, "mount it with size=100%, or run as root")
        free_mb = shutil.disk_usage(nearest).free / 1e6
        return Finding("ok", "folders", f"{path} can be written, with {free_mb:,.0f} MB free")
    remedy = f"run as root, as the service does, or set programs.{key}"
    if not nearest.is_dir():
        remedy = f"remove {nearest}, which is not a folder, or set programs.{key}"
    return Finding("FAIL", "folders", f"{path} cannot be written", remedy)


def _saved(config: Config) -> Iterator[Finding]:
    storage = FileStorage(config.board.programs.cache_dir, config.site, config.node)
    for name, kind in formats.FILES.items():
        try:
            if content := storage.read(name):
                formats.unpack(kind, content)
        except (OSError, ValueError) as error:
            fact = f"the saved {name} would be lost at the next start: {error}"
            yield Finding(
                "warn", "saved", fact, "run as root; if that does not help, replace the SD card"
            )
