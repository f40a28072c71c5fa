"""The install bundle: one machine's roles, and the files for them."""

import json
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Job:
    release: str
    is_gateway: bool
    bridge: str  # the sink whose radio is on this machine, if any
    has_radio: bool  # whether the site has radio nodes
    url: str  # of the controller's API, as the gateway reaches it
    ca_file: str
    packages: Sequence[str] = ()  # Debian's, for this node's programs


@dataclass(frozen=True)
class Bundle:
    job: Job
    files: Mapping[str, bytes]

    def folder(self, name: str) -> dict[str, bytes]:
        prefix = f"{name}/"
        return {
            path.removeprefix(prefix): content
            for path, content in self.files.items()
            if path.startswith(prefix)
        }


def read_bundle(path: Path) -> Bundle:
    with zipfile.ZipFile(path) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    return Bundle(Job(**json.loads(files["job.json"])), files)
