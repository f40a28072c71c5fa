"""The wheels that a node needs for a list of requirements, chosen and fetched by pip."""

import logging
import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

from packaging.utils import parse_wheel_filename

from controller.errors import InputError
from controller.inputs.folders import pip_for_nodes
from controller.inputs.folders.diagnosis import explain
from controller.inputs.folders.requirements import Requirements

_TIMEOUT_S = 300
_OPTIONS = (
    *("--only-binary=:all:", "--platform=any", "--implementation=cp", "--abi=none"),
    f"--python-version={pip_for_nodes.NODE_MARKERS['python_full_version']}",
    *("--no-input", "--disable-pip-version-check", "--retries=1", "--timeout=20"),
)
# The tenant's pip settings say where packages are. These would change which ones are taken.
_OVERRIDES = dict.fromkeys(
    ("PIP_NO_DEPS", "PIP_PRE", "PIP_IGNORE_REQUIRES_PYTHON", "PIP_REQUIRE_VIRTUALENV"), "false"
)
_TRIED = re.compile(r"(?:Processing|Downloading|Using cached) (?:.*[/\\])?(\S+\.whl)")

log = logging.getLogger(__name__)


def download_wheels(requirements: Requirements, scratch: Path) -> list[Path]:
    report = _run_pip(requirements, scratch)
    wheels = sorted((scratch / "wheels").glob("*.whl"), key=lambda path: path.name)
    versions = dict(parse_wheel_filename(wheel.name)[:2] for wheel in wheels)
    loose = {name: f"{name}=={versions[name]}" for name in versions.keys() - requirements.pinned}
    if loose:
        log.warning(
            "%s: not pinned, so the program can change from one submission to the next; add %s",
            requirements.path,
            ", ".join(sorted(loose.values())),
        )
    tried = (parse_wheel_filename(unquote(file))[:2] for file in _TRIED.findall(report))
    if older := {loose[name] for name, newer in tried if name in loose and newer > versions[name]}:
        log.warning(
            "%s: took %s, as newer releases need compiled code or conflict with the rest",
            requirements.path,
            ", ".join(sorted(older)),
        )
    return wheels


def _run_pip(requirements: Requirements, scratch: Path) -> str:
    """Returns pip's full log, which alone says why each file was passed over."""
    wanted, constraints, log_file = scratch / "wanted", scratch / "constraints", scratch / "log"
    # Without the mark, pip reads them in the machine's code page.
    wanted.write_text("\n".join(requirements.options + requirements.wanted), "utf-8-sig")
    constraints.write_text("\n".join(requirements.constraints), "utf-8-sig")
    log_file.touch()
    command = [sys.executable, "-P", pip_for_nodes.__file__, "download", *_OPTIONS]
    command += ["-r", str(wanted), "-c", str(constraints), "--log", str(log_file)]
    try:
        done = subprocess.run(
            [*command, "--dest", str(scratch / "wheels")],
            cwd=requirements.path.parent,
            env=os.environ | _OVERRIDES,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_TIMEOUT_S,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise InputError(
            f"{requirements.path}: pip did not finish in {_TIMEOUT_S} s; pin the versions, "
            "and check the network"
        ) from None
    report = log_file.read_text("utf-8", errors="replace")
    if done.returncode:
        errors = _without_origins(done.stderr.decode(errors="replace"), scratch)
        raise InputError(
            f"{requirements.path}: {explain(_without_origins(report, scratch), errors)}"
        )
    return report


def _without_origins(text: str, scratch: Path) -> str:
    """pip cites lines of our copy of the list, which mean nothing to the tenant."""
    line = rf"-[rc] {re.escape(str(scratch))}\S+ \(line \d+\)"
    return re.sub(rf" \(from {line}\)|->{line}", "", text)
