"""Why pip failed, in the tenant's terms.

pip says "no matching distribution" alike for a compiled package, a misspelt one and a dead
network. Its log lists the files that it passed over, and those tell the cases apart.
"""

import contextlib
import re
from collections import defaultdict
from urllib.parse import unquote

from packaging.requirements import InvalidRequirement, Requirement
from packaging.utils import canonicalize_name, parse_sdist_filename, parse_wheel_filename
from packaging.version import Version

from controller.inputs.folders.pip_for_nodes import BUILD_REFUSED, NODE_MARKERS

_LINK = re.compile(
    r"(Found link|Skipping link|Link requires a different Python)"
    r".*?[/\\]([^/\\\s#?]+\.(?:whl|tar\.gz|zip))(?=[\s#?,]|$)",
    re.MULTILINE,
)
_MISSING = re.compile(r"satisfies the requirement (.+?)(?: \(from (?!versions)(.+?)\))? \(from v")
_IN_CONFLICT = re.compile(r" {3}(?:The user requested|(\S+) \S+ depends on) (?!\()(.+)")
_UNFETCHED = re.compile(r"Could not fetch URL (http\S+): (?!404)(.*?) - skipping")
_PYTHON = f"the nodes' Python {NODE_MARKERS['python_version']}"
# From the nearest miss to the farthest.
_CAUSES = {
    "compiled": "is compiled, and nodes take only pure Python",
    "python": f"has no release for {_PYTHON}",
    "source": "is published only as source, which is never built here; if it is pure Python, "
    "make a wheel with `pip wheel`, and name that file",
}

_Files = dict[str, list[tuple[Version, str]]]


def explain(report: str, errors: str) -> str:
    """`report` is pip's log, and `errors` its error output."""
    if BUILD_REFUSED in errors:
        source = ["a package", *re.findall(r"(?:Collecting|Processing) (.+)", report)][-1]
        return f"{source} would have to be built from source, which is never done here"
    if wheel := re.search(r"(\S+\.whl) is not a supported wheel", errors):
        is_pure = wheel[1].endswith("-any.whl")
        return f"{wheel[1]} {f'is not for {_PYTHON}' if is_pure else _CAUSES['compiled']}"
    files = _files(report)
    conflict = _IN_CONFLICT.findall(report)
    for parent, text in [(by, text) for text, by in _MISSING.findall(errors)] + conflict:
        with contextlib.suppress(InvalidRequirement):
            needed = Requirement(text)
            if cause := _cause(needed, files, report):
                by = f", which {parent} needs," if parent else ""
                return f"{needed.name}{needed.specifier}{by} {cause}"
    if conflict:
        claims = (f"{parent or 'the list'} needs {text}" for parent, text in conflict)
        return f"the requirements conflict: {'; '.join(list(dict.fromkeys(claims))[:6])}"
    if "No module named 'pip'" in errors:
        return "packing requirements needs pip in this Python environment"
    _, found, words = errors.partition("ERROR: ")
    if not found or "Traceback" in words:
        words = errors.strip().rpartition("\n")[2]
    return f"pip failed: {' '.join(words.split())[:500]}"


def _cause(needed: Requirement, files: _Files, report: str) -> str | None:
    """None if there is a wheel that would do."""
    offered = files[canonicalize_name(needed.name)]
    matching = set(needed.specifier.filter(version for version, _ in offered))
    kinds = {kind for version, kind in offered if version in matching}
    if "usable" in kinds:
        return None
    if "compiled" not in kinds and (unfetched := _UNFETCHED.search(report)):
        url, why = unfetched.groups()
        why = re.sub(r".*(Caused by|\[Errno -?\d+\]) |['\")]+$", "", why)
        return f"could not be looked up at {url} ({why}); check the network and the index"
    if cause := next((words for kind, words in _CAUSES.items() if kind in kinds), None):
        return cause
    if offered:
        newest = ", ".join(map(str, sorted({version for version, _ in offered})[-5:]))
        return f"matches no release; the newest are {newest}"
    return "was not found; check its spelling, and the index or --find-links"


def _files(report: str) -> _Files:
    files: _Files = defaultdict(list)
    for verdict, quoted in _LINK.findall(report):
        with contextlib.suppress(ValueError):  # old releases have names of every shape
            if (file := unquote(quoted)).endswith(".whl"):
                name, version, _, tags = parse_wheel_filename(file)
                kind = "python" if any(tag.platform == "any" for tag in tags) else "compiled"
            else:
                (name, version), kind = parse_sdist_filename(file), "source"
            files[name].append((version, "usable" if verdict == "Found link" else kind))
    return files
