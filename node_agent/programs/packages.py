"""Lists the packages that this interpreter can import, without importing any of them.

It runs as `python -c` inside the sandbox, so it sees just what a program would, and the agent's
memory does not grow. It prints a JSON object from top-level import names to versions.
"""

import contextlib
import json
import os
import sys
from importlib.machinery import all_suffixes
from pathlib import Path

_HOOKS = ("sitecustomize", "usercustomize")


def _read(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace")
    return ""


def _opens(path: Path) -> bool:
    """Whether it can be read. `os.access` does not take Landlock into account."""
    try:
        os.close(os.open(path, os.O_RDONLY))
    except OSError:
        return False
    return True


def _versions(entries: list[Path]) -> dict[str, str]:
    """The version of the distribution that each import name belongs to, by its metadata."""
    versions: dict[str, str] = {}
    for entry in entries:
        if entry.suffix in (".dist-info", ".egg-info"):
            distribution, version, *_ = *entry.stem.split("-"), ""
            files = _read(entry / "top_level.txt") or _read(entry / "RECORD")
            names = {line.partition("/")[0].partition(".")[0] for line in files.splitlines()}
            for name in names or [distribution]:
                versions[name] = version or versions.get(name, "")
    return versions


def _in_folder(folder: Path) -> dict[str, str]:
    try:
        entries = sorted(folder.iterdir())
    except OSError:
        return {}
    found, versions, suffixes = {}, _versions(entries), all_suffixes()
    for entry in entries:
        name, dot, suffix = entry.name.partition(".")
        if dot:
            files = [entry] if dot + suffix in suffixes else []
        else:
            files = [entry / f"__init__{each}" for each in suffixes]
            if name in versions and not any(map(os.path.exists, files)):
                files = [entry]  # a namespace package
        if name.isidentifier() and any(map(_opens, files)):
            found[name] = versions.get(name, "")
    return found


def importable() -> dict[str, str]:
    found: dict[str, str] = {}
    standard = Path(os.__file__).parent
    for folder in map(Path, reversed(sys.path)):  # so that the first on the path wins
        if folder != standard and folder.name != "lib-dynload":
            found |= _in_folder(folder)
    return {
        name: version
        for name, version in sorted(found.items())
        if not (name.startswith("_") or "__" in name or name in (*sys.stdlib_module_names, *_HOOKS))
    }


if __name__ == "__main__":
    print(json.dumps(importable()))
