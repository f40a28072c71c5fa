"""One run of `pip download`, and why it failed."""

import contextlib
import os
import re
import subprocess
import sys
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from packaging.requirements import InvalidRequirement, Requirement
from packaging.utils import canonicalize_name, parse_sdist_filename, parse_wheel_filename
from packaging.version import Version

from controller.errors import InputError
from controller.inputs.folders import pip_for_nodes
from controller.inputs.folders.pip_for_nodes import BUILD_REFUSED, NODE_MARKERS
from controller.inputs.folders.requirements import Requirements

_TIMEOUT_S = 300
_PURE = (
    *("--platform=any", "--implementation=cp", "--abi=none"),
    f"--python-version={NODE_MARKERS['python_full_version']}",
)
_OPTIONS = (
    "--only-binary=:all:",
    *("--no-input", "--disable-pip-version-check", "--retries=1", "--timeout=20"),
)
# The tenant's pip settings say where packages are. These would change which ones are taken.
_OVERRIDES = dict.fromkeys(
    ("PIP_NO_DEPS", "PIP_PRE", "PIP_IGNORE_REQUIRES_PYTHON", "PIP_REQUIRE_VIRTUALENV"), "false"
)
_LINK = re.compile(
    r"(Found link|Skipping link|Link requires a different Python)"
    r".*? (\S*?[/\\]([^/\\\s#?]+\.(?:whl|tar\.gz|zip)))(?=[\s#?,]|$)",
    re.MULTILINE,
)
_MISSING = re.compile(r"satisfies the requirement (.+?)(?: \(from (?!versions)(.+?)\))? \(from v")
_IN_CONFLICT = re.compile(r" {3}(?:The user requested|(\S+) \S+ depends on) (?!\()(.+)")
_UNFETCHED = re.compile(r"Could not fetch URL (http\S+): (?!404)(.*?) - skipping")
_PYTHON = f"the nodes' Python {NODE_MARKERS['python_version']}"
# From the nearest miss to the farthest.
_CAUSES = {
    "compiled": "is compiled",
    "python": f"has no release for {_PYTHON}",
    "source": "is published only as source, which is never built here; if it is pure Python, "
    "make a wheel with `pip wheel`, and name that file; if the nodes have it, "
    "name it in the request's `packages` instead",
}


class Offer(NamedTuple):
    """A file of a package that pip found."""

    version: Version
    kind: str  # "usable", or a key of `_CAUSES`
    name: str
    url: str


class CompiledError(InputError):
    """Only compiled wheels meet a requirement. `offers` are those of all the package's releases."""

    def __init__(self, message: str, package: str, offers: list[Offer]) -> None:
        super().__init__(message)
        self.package = package
        pure = {offer.version for offer in offers if offer.kind == "usable"}
        self.offers = [
            each for each in offers if each.kind == "compiled" and each.version not in pure
        ]


def run_pip(requirements: Requirements, scratch: Path, target: Sequence[str] = _PURE) -> str:
    """Downloads to `scratch / "wheels"`. Returns the log, which says why files were passed over."""
    scratch.mkdir(exist_ok=True)
    wanted, constraints, log_file = scratch / "wanted", scratch / "constraints", scratch / "log"
    # Without a byte-order mark, pip reads them in the machine's code page.
    wanted.write_text("\n".join(requirements.options + requirements.wanted), "utf-8-sig")
    constraints.write_text("\n".join(requirements.constraints), "utf-8-sig")
    log_file.write_text("")
    command = [sys.executable, "-P", pip_for_nodes.__file__, "download", *_OPTIONS, *target]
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
        raise _failure(requirements.path, _without_origins(report, scratch), errors)
    return report


def _without_origins(text: str, scratch: Path) -> str:
    """pip cites lines of our copy of the list, which mean nothing to the tenant."""
    line = rf"-[rc] {re.escape(str(scratch))}\S+ \(line \d+\)"
    return re.sub(rf" \(from {line}\)|->{line}", "", text)


def _failure(path: Path, report: str, errors: str) -> InputError:
    """Why pip failed, from its log (`report`) and its error output.

    pip says "no matching distribution" alike for a compiled package, a misspelt one and a dead
    network. Its log lists the files that it skipped, and those tell the cases apart.
    """
    if BUILD_REFUSED in errors:
        source = ["a package", *re.findall(r"(?:Collecting|Processing) (.+)", report)][-1]
        return InputError(
            f"{path}: {source} would have to be built from source, which is never done here"
        )
    if wheel := re.search(r"(\S+\.whl) is not a supported wheel", errors):
        if wheel[1].endswith("-any.whl"):
            return InputError(f"{path}: {wheel[1]} is not for {_PYTHON}")
        advice = "to take it from the nodes, name the package and not the file"
        return InputError(f"{path}: {wheel[1]} is compiled; {advice}")
    files = _files(report)
    conflict = _IN_CONFLICT.findall(report)
    for parent, text in [(by, text) for text, by in _MISSING.findall(errors)] + conflict:
        with contextlib.suppress(InvalidRequirement):
            needed = Requirement(text)
            package = canonicalize_name(needed.name)
            if cause := _cause(needed, files[package], report):
                by = f", which {parent} needs," if parent else ""
                message = f"{path}: {needed.name}{needed.specifier}{by} {cause}"
                if cause == _CAUSES["compiled"]:
                    return CompiledError(message, package, files[package])
                return InputError(message)
    return InputError(f"{path}: {_other_cause(conflict, errors)}")


def _other_cause(conflict: list[tuple[str, str]], errors: str) -> str:
    if conflict:
        claims = (f"{parent or 'the list'} needs {text}" for parent, text in conflict)
        return f"the requirements conflict: {'; '.join(list(dict.fromkeys(claims))[:6])}"
    if "No module named 'pip'" in errors:
        return "packing requirements needs pip in this Python environment"
    _, found, words = errors.partition("ERROR: ")
    if not found or "Traceback" in words:
        words = errors.strip().rpartition("\n")[2]
    return f"pip failed: {' '.join(words.split())[:500]}"


def _cause(needed: Requirement, offered: list[Offer], report: str) -> str | None:
    """Why no wheel meets the requirement, or None if one does."""
    matching = set(needed.specifier.filter(offer.version for offer in offered))
    kinds = {offer.kind for offer in offered if offer.version in matching}
    if "usable" in kinds:
        return None
    if "compiled" not in kinds and (unfetched := _UNFETCHED.search(report)):
        url, why = unfetched.groups()
        why = re.sub(r".*(Caused by|\[Errno -?\d+\]) |['\")]+$", "", why)
        return f"could not be looked up at {url} ({why}); check the network and the index"
    if cause := next((words for kind, words in _CAUSES.items() if kind in kinds), None):
        return cause
    if offered:
        newest = ", ".join(map(str, sorted({offer.version for offer in offered})[-5:]))
        return f"matches no release; the newest are {newest}"
    return "was not found; check its spelling, and the index or --find-links"


def _files(report: str) -> dict[str, list[Offer]]:
    files: dict[str, list[Offer]] = defaultdict(list)
    for verdict, url, quoted in _LINK.findall(report):
        with contextlib.suppress(ValueError):  # old releases have names of every shape
            if (file := unquote(quoted)).endswith(".whl"):
                name, version, _, tags = parse_wheel_filename(file)
                kind = "python" if any(tag.platform == "any" for tag in tags) else "compiled"
            else:
                (name, version), kind = parse_sdist_filename(file), "source"
            files[name].append(
                Offer(version, "usable" if verdict == "Found link" else kind, file, url)
            )
    return files
