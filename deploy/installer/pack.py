"""On the operator's machine: checks the build against the inventory, and writes the bundles."""

import io
import json
import re
import sys
import unicodedata
import zipfile
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .bundle import Job
from .machine import InstallError

_DEPLOY = Path(__file__).parents[1]
_MAIN = b"from installer.steps import main\n\nmain()\n"
_REDO = "repeat step 3 of docs/deployment.md"

Host = Mapping[str, Any]  # its groups and `vsn_` variables


def pack(build: Path, inventory: Mapping[str, Host]) -> None:
    manifest = json.loads(_read(build / "site/manifest.json"))
    release = manifest["release"]
    if (found := _agent_release(build / "vsn-agent")) != release:
        raise InstallError(f"{build}: the site is of {release}, but the agent of {found}; {_REDO}")
    wheel = build / f"vsn_controller-{release}-py3-none-any.whl"
    if sum("gateways" in host["groups"] for host in inventory.values()) != 1:
        raise InstallError("the inventory must have one machine under [gateways]")
    nodes = _nodes(inventory, manifest["nodes"])
    bridges = _bridges(inventory, nodes, manifest["bridges"])

    # Bundles hold passwords. They keep the paths of release 0.2, so that no stale copy is left.
    (build / "parcels").mkdir(mode=0o700, exist_ok=True)
    for name, host in inventory.items():
        job = Job(
            release,
            is_gateway="gateways" in host["groups"],
            bridge=bridges.get(name, ""),
            has_radio=bool(manifest["bridges"]),
            url=(host.get("vsn_url") or "http://127.0.0.1:8642").rstrip("/"),
            ca_file=host.get("vsn_ca") or "",
            packages=manifest.get("packages", {}).get(nodes.get(name), []),
        )
        files = {"__main__.py": _MAIN, "job.json": json.dumps(asdict(job)).encode()}
        files |= _folder("installer", _DEPLOY / "installer", "*.py")
        files |= _folder("systemd", _DEPLOY / "systemd") | _folder("udev", _DEPLOY / "udev")
        if job.is_gateway or job.bridge:
            files[f"wheel/{wheel.name}"] = _read(wheel)
        for part in ["broker", "controller"] * job.is_gateway + ["bridge"] * bool(job.bridge):
            files |= _folder(part, build / "site" / part)
        if name in nodes:
            files |= _folder("drop-ins", _DEPLOY / "drop-ins")
            files["vsn-agent"] = _read(build / "vsn-agent")
            files |= _folder("node", build / "site/nodes" / manifest["nodes"][nodes[name]])
        _write(build / "parcels" / name / "parcel.pyz", files)


def _nodes(inventory: Mapping[str, Host], known: Mapping[str, str]) -> dict[str, str]:
    """Returns each machine's node id."""
    nodes = {
        name: _plain(host.get("vsn_node"))
        for name, host in inventory.items()
        if "nodes" in host["groups"]
    }
    for name, node in nodes.items():
        if node not in known:
            raise InstallError(f"{name}: vsn_node must be an id in the site file, not {node!r}")
    _refuse_duplicates(nodes, "the node")
    return nodes


def _bridges(
    inventory: Mapping[str, Host], nodes: Mapping[str, str], sinks: list[str]
) -> dict[str, str]:
    """Returns the sink that each machine bridges. By default a sink's own board runs its bridge."""
    said = {
        name: _plain(host["vsn_bridge"])
        for name, host in inventory.items()
        if host.get("vsn_bridge") is not None
    }
    for name, sink in said.items():
        if sink and sink not in sinks:
            raise InstallError(f"{name}: vsn_bridge: {sink!r} is not a sink of a site with a radio")
    bridges = {name: sink for name, sink in said.items() if sink}
    _refuse_duplicates(bridges, "the bridge of")
    bridges |= {
        name: node
        for name, node in nodes.items()
        if node in sinks and name not in said and node not in said.values()
    }
    if sinks and not bridges:
        raise InstallError(
            "the site has radio nodes, but no machine is a sink's: list one under [nodes], "
            f"or set vsn_bridge={sinks[0]} on the machine that has the radio"
        )
    return bridges


def _refuse_duplicates(roles: Mapping[str, str], what: str) -> None:
    first: dict[str, str] = {}
    for name, role in roles.items():
        if first.setdefault(role, name) != name:
            raise InstallError(f"{first[role]} and {name} are both {what} {role!r}")


def _plain(value: object) -> str:
    """Normalises an id: an inventory reads 7 as a number, and an editor may decompose an accent."""
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()


def _agent_release(path: Path) -> str:
    try:
        source = zipfile.ZipFile(io.BytesIO(_read(path))).read("node_agent/__init__.py")
    except (zipfile.BadZipFile, KeyError):
        raise InstallError(f"{path}: this is not an agent; {_REDO}") from None
    match = re.search(r'__version__ = "(.+)"', source.decode())
    return match[1] if match else "0.1"


def _read(path: Path) -> bytes:
    if not path.is_file():
        raise InstallError(f"{path} is missing; {_REDO}")
    return path.read_bytes()


def _folder(name: str, folder: Path, pattern: str = "**/*") -> dict[str, bytes]:
    if not (paths := [path for path in folder.glob(pattern) if path.is_file()]):
        raise InstallError(f"{folder} is missing or empty; {_REDO}")
    return {f"{name}/{path.relative_to(folder)}": path.read_bytes() for path in paths}


def _write(path: Path, files: Mapping[str, bytes]) -> None:
    """Writes a zip with fixed dates, so that an unchanged bundle is not copied again."""
    path.parent.mkdir(exist_ok=True)
    path.touch(0o600)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in sorted(files.items()):
            archive.writestr(zipfile.ZipInfo(name), content)


if __name__ == "__main__":
    try:
        pack(Path(sys.argv[1]), json.load(sys.stdin))
    except (InstallError, OSError) as error:
        sys.exit(f"error: {error}")
