"""The wheels to pack for a list of requirements, and the packages that are left to the nodes.

pip is asked for pure wheels only. If it fails for want of a compiled package, it runs again with
a stand-in for each of that package's releases: an empty pure wheel that depends on nothing. So
whatever can be packed is packed, and pip still checks every version that is asked for.
"""

import hashlib
import logging
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from packaging.utils import canonicalize_name, parse_wheel_filename
from packaging.version import Version

from controller.inputs.folders.import_names import import_names
from controller.inputs.folders.pip_runs import CompiledError, Offer, run_pip
from controller.inputs.folders.requirements import Requirements

_TRIED = re.compile(r"(?:Processing|Downloading|Using cached) (?:.*[/\\])?(\S+\.whl)")

log = logging.getLogger(__name__)


def download_wheels(
    requirements: Requirements, scratch: Path
) -> tuple[list[Path], tuple[str, ...]]:
    """The pure wheels, and the import names of the compiled packages."""
    report, compiled = _resolve(requirements, scratch)
    wheels: list[Path] = []
    names: set[str] = set()
    for wheel in sorted((scratch / "wheels").glob("*.whl"), key=lambda path: path.name):
        package, version, *_ = parse_wheel_filename(wheel.name)
        if offers := [offer for offer in compiled.get(package, []) if offer.version == version]:
            found = import_names(offers, requirements, scratch / f"compiled-{package}")
            _warn_of_compiled(requirements, package, found)
            names.update(found)
        else:
            wheels.append(wheel)
    _warn_of_unpinned(requirements, wheels, report)
    return wheels, tuple(sorted(names))


def _resolve(requirements: Requirements, scratch: Path) -> tuple[str, dict[str, list[Offer]]]:
    """Runs pip until it succeeds. Returns its log, and the wheels that have stand-ins."""
    compiled: dict[str, list[Offer]] = {}
    while True:
        try:
            return run_pip(requirements, scratch), compiled
        except CompiledError as error:
            if error.package in compiled:
                raise
            compiled[error.package] = error.offers
            versions = {offer.version for offer in error.offers}
            folder = scratch / f"stand-ins-{error.package}"
            requirements = _with_stand_ins(requirements, error.package, versions, folder)


def _with_stand_ins(
    requirements: Requirements, package: str, versions: set[Version], folder: Path
) -> Requirements:
    folder.mkdir()
    wheels = [_write_stand_in(folder, package, version) for version in versions]
    hashes = [f"--hash=sha256:{hashlib.sha256(each.read_bytes()).hexdigest()}" for each in wheels]

    def accepting(line: str) -> str:
        is_named = canonicalize_name(re.split(r"[^\w.-]", line)[0]) == package
        return " ".join([line, *hashes]) if is_named and "--hash" in line else line

    return replace(
        requirements,
        options=[*requirements.options, f"--find-links {folder.as_uri()}"],
        wanted=list(map(accepting, requirements.wanted)),
        constraints=list(map(accepting, requirements.constraints)),
    )


def _write_stand_in(folder: Path, package: str, version: Version) -> Path:
    stem = f"{package.replace('-', '_')}-{version}"
    with zipfile.ZipFile(path := folder / f"{stem}-py3-none-any.whl", "w") as wheel:
        metadata = f"Metadata-Version: 2.1\nName: {package}\nVersion: {version}\n"
        wheel.writestr(f"{stem}.dist-info/METADATA", metadata)
        wheel.writestr(f"{stem}.dist-info/WHEEL", "Wheel-Version: 1.0\n")
    return path


def _warn_of_compiled(requirements: Requirements, package: str, names: list[str]) -> None:
    log.warning(
        "%s: %s is compiled, so it is taken from the nodes, and only those that can import %s "
        "may host the program; they have their own version, %s",
        requirements.path,
        package,
        " and ".join(names),
        "which need not be the pinned one"
        if package in requirements.pinned
        else "which may be old",
    )


def _warn_of_unpinned(requirements: Requirements, wheels: list[Path], report: str) -> None:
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
            "%s: took %s, as newer releases need compiled code or conflict with the rest; "
            "pin a newer one to take its compiled packages from the nodes",
            requirements.path,
            ", ".join(sorted(older)),
        )
