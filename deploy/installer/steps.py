"""The parcel's command line: `python3 PARCEL STEP [ARGUMENT...]`."""

import fcntl
import os
import sys
import tomllib
import unicodedata
from collections.abc import Callable
from pathlib import Path

from . import draining, health, layout, services, software
from .api import Api
from .machine import STATE, InstallError, Machine
from .parcel import Parcel, read_parcel

_HEARTBEAT_S = 5  # the default of release 0.1


def gateway(machine: Machine, parcel: Parcel) -> None:
    controller = layout.controller(parcel, software.command_files(machine, parcel))
    services.converge(machine, layout.broker(parcel), controller)
    api = Api(machine, parcel.job)
    health.check_controller(machine, api, parcel.job)
    draining.resume(machine, api)


def bridge(machine: Machine, parcel: Parcel) -> None:
    if not parcel.job.bridge:
        services.retire(machine, "vsn-bridge")
        return
    if not parcel.job.is_gateway:
        software.install(machine, parcel)
    _name_radio(machine, parcel)
    services.converge(machine, layout.bridge(parcel, software.command_files(machine, parcel)))


def old_agent(machine: Machine, _: Parcel) -> None:
    """If the running agent may be of release 0.1, prints its heartbeat period."""
    if not services.is_active(machine, "vsn-agent"):
        return
    is_recorded = services.started_with(machine, "vsn-agent") is not None
    if not is_recorded or machine.attempt("sh", "-c", f"{layout.AGENT} --version").returncode:
        config = tomllib.loads(machine.path(layout.AGENT_CONFIG).read_text())
        print(config.get("heartbeat_s", _HEARTBEAT_S))


def drain(machine: Machine, parcel: Parcel, node: str, period_s: str) -> None:
    name = unicodedata.normalize("NFC", node).strip()
    draining.drain(machine, Api(machine, parcel.job), name, float(period_s))


def resume(machine: Machine, parcel: Parcel) -> None:
    draining.resume(machine, Api(machine, parcel.job))


def agent(machine: Machine, parcel: Parcel) -> None:
    _name_radio(machine, parcel)
    services.converge(machine, layout.agent(parcel))


def check_site(machine: Machine, parcel: Parcel) -> None:
    api = Api(machine, parcel.job)
    health.check_controller(machine, api, parcel.job)
    health.check_bridges(api, parcel.job)
    print(*health.describe(api, parcel.job), sep="\n")


def _name_radio(machine: Machine, parcel: Parcel) -> None:
    for rule in layout.udev_rules(parcel):
        if machine.read(rule.path) != rule:
            machine.write(rule)
            print(f"wrote {rule.path}")
    # Always, since nothing shows whether an interrupted run came this far.
    if machine.path("/run/udev/control").exists():
        machine.run("udevadm", "control", "--reload")
        machine.run("udevadm", "trigger", "--subsystem-match=tty", "--settle")


def main() -> None:
    steps: dict[str, Callable[..., None]] = {
        "software": software.install,
        "gateway": gateway,
        "bridge": bridge,
        "old-agent": old_agent,
        "drain": drain,
        "agent": agent,
        "resume": resume,
        "check-site": check_site,
    }
    path, step, *arguments = sys.argv if sys.argv[1:] else [*sys.argv, ""]
    if step not in steps:
        sys.exit(f"error: the step must be one of {', '.join(steps)}")
    os.umask(0o022)
    machine = Machine()
    try:
        parcel = read_parcel(Path(path))
        with machine.path(f"{STATE}/lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # a step goes on after its playbook is interrupted
            steps[step](machine, parcel, *arguments)
    except (InstallError, OSError, tomllib.TOMLDecodeError) as error:
        sys.exit(f"error: {error}")
