"""Where each service's files go, and which of them it reads only when it starts."""

import json
from collections.abc import Sequence

from .machine import File
from .parcel import Parcel
from .services import UNITS, Service
from .software import COMMAND

AGENT, AGENT_CONFIG = "/usr/local/bin/vsn-agent", "/etc/vsn-agent/agent.toml"
_PUBLIC = ("site.toml", "links.csv", "ca.crt")  # a service with a user of its own opens these


def broker(parcel: Parcel) -> Service:
    own = parcel.folder("broker")
    listener = File("/etc/mosquitto/conf.d/vsn.conf", own.pop("vsn.conf"))
    files = [File(f"/etc/mosquitto/vsn/{name}", own[name], 0o600, "mosquitto") for name in own]
    return Service("mosquitto", [*files, listener], [file.path for file in (*files, listener)])


def controller(parcel: Parcel, command: Sequence[File]) -> Service:
    return _from_wheel("controller", parcel, command, parcel.folder("controller"))


def bridge(parcel: Parcel, command: Sequence[File]) -> Service:
    sink = f"VSN_SINK={json.dumps(parcel.job.bridge, ensure_ascii=False)}\n".encode()
    return _from_wheel("bridge", parcel, command, parcel.folder("bridge") | {"sink.env": sink})


def agent(parcel: Parcel) -> Service:
    program, unit = File(AGENT, parcel.files["vsn-agent"], 0o755), _unit(parcel, "vsn-agent")
    own = parcel.folder("node")
    files = [File(f"/etc/vsn-agent/{name}", content, 0o600) for name, content in own.items()]
    reads = [AGENT, AGENT_CONFIG, "/etc/vsn-agent/password", "/etc/vsn-agent/ca.crt", unit.path]
    return Service("vsn-agent", [*files, unit, program], reads)


def udev_rules(parcel: Parcel) -> list[File]:
    rules = parcel.folder("udev")
    return [File(f"/etc/udev/rules.d/{name}", content) for name, content in rules.items()]


def _from_wheel(
    part: str, parcel: Parcel, command: Sequence[File], own: dict[str, bytes]
) -> Service:
    # In this order the links come before the site file that names them.
    files = [
        File(f"/etc/vsn-{part}/{name}", own[name], 0o644 if name in _PUBLIC else 0o600)
        for name in sorted(own)
    ]
    files.append(_unit(parcel, f"vsn-{part}"))
    # A running controller notices new links, and passes the routes on to the bridges.
    reads = [file.path for file in files if not file.path.endswith("/links.csv")]
    return Service(f"vsn-{part}", [*files, *command], [COMMAND, *reads])


def _unit(parcel: Parcel, name: str) -> File:
    return File(f"{UNITS}/{name}.service", parcel.files[f"systemd/{name}.service"])
