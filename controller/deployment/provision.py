"""A folder for each machine of a site. Secrets are kept from run to run; the rest is rewritten."""

import ipaddress
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from controller.deployment import mosquitto
from controller.deployment.boards import agent_toml, read_boards
from controller.deployment.certificates import host_name, keep_certificates
from controller.deployment.output import SECRET, write_file
from controller.errors import InputError
from controller.inputs.files import read_site
from controller.inputs.text import read_bytes, read_text
from node_agent.protocol import topics

_NOTICE = "# Written by `vsn deploy config`, whose next run replaces this file.\n"
_INSTALLED_CA = "/etc/vsn-controller/ca.crt"
_MAX_FILE_NAME = 255


@dataclass(frozen=True)
class Gateway:
    hosts: Sequence[str]  # clients use the first
    port: int
    listen: str | None  # None is every interface
    broker_dir: Path  # where Mosquitto will find its files

    def __post_init__(self) -> None:
        for host in self.hosts:
            host_name(host)
        try:
            if self.listen is not None:
                ipaddress.ip_address(self.listen)
        except ValueError:
            raise InputError(f"--listen: {self.listen!r} is no IP address") from None
        if not (self.broker_dir.is_absolute() and str(self.broker_dir).isprintable()):
            raise InputError("--broker-dir: must be an absolute path")

    def url(self, user: str = "") -> str:
        host = f"[{self.hosts[0]}]" if ":" in self.hosts[0] else self.hosts[0]
        return f"mqtts://{user and f'{user}@'}{host}:{self.port}"


class Provisioned(NamedTuple):
    new: list[str]  # nodes that got a password
    kept: list[str]
    retired: list[Path]  # folders of nodes that have left the site, and that the broker refuses


def provision(
    site_file: Path, boards_file: Path | None, gateway: Gateway, out: Path
) -> Provisioned:
    site = read_site(site_file)
    boards = read_boards(boards_file, site)
    folders = {node: out / "nodes" / topics.escape(node) for node in boards}
    for node, folder in folders.items():
        if len(folder.name) > _MAX_FILE_NAME:
            raise InputError(f"{site_file}: the id {node!r} is too long for a folder's name")
    kept = {node: _found(folder / "password", r"\S.*") for node, folder in folders.items()}
    passwords = {folders[node].name: password or _fresh() for node, password in kept.items()}
    environment = out / "controller/controller.env"
    own = _found(environment, r"(?<=^VSN_BROKER_PASSWORD=)\S+") or _fresh()

    out.mkdir(mode=0o700, parents=True, exist_ok=True)
    ca = keep_certificates(out / "authority/ca", out / "broker/server", gateway.hosts)
    for node, folder in folders.items():
        write_file(folder / "password", passwords[folder.name] + "\n", SECRET)
        write_file(folder / "ca.crt", ca)
        settings = agent_toml(site, node, gateway.url(), boards[node])
        write_file(folder / "agent.toml", _NOTICE + settings)

    variables = {
        "VSN_BROKER": gateway.url(mosquitto.CONTROLLER_USER),
        "VSN_BROKER_PASSWORD": own,
        "VSN_BROKER_CA": _INSTALLED_CA,
    }
    write_file(environment, _NOTICE + "".join(f"{k}={v}\n" for k, v in variables.items()), SECRET)
    write_file(out / "controller/ca.crt", ca)
    write_file(out / "controller/site.toml", read_bytes(site_file))

    listener = mosquitto.configuration(gateway.broker_dir, gateway.port, gateway.listen)
    users = mosquitto.password_file({mosquitto.CONTROLLER_USER: own} | passwords)
    write_file(out / "broker/vsn.conf", _NOTICE + listener)
    write_file(out / "broker/acl", _NOTICE + mosquitto.acl(site.name), SECRET)
    write_file(out / "broker/passwords", users, SECRET)

    return Provisioned(
        new=[node for node, password in kept.items() if not password],
        kept=[node for node, password in kept.items() if password],
        retired=sorted(
            {path.parent for path in out.glob("nodes/*/password")} - {*folders.values()}
        ),
    )


def _found(path: Path, pattern: str) -> str:
    match = re.search(pattern, read_text(path), re.MULTILINE) if path.exists() else None
    return match[0].strip() if match else ""


def _fresh() -> str:
    return secrets.token_hex(24)
