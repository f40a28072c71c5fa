"""A digest of the code behind a strategy's runs, so that no stale result is ever reused."""

import ast
import functools
import hashlib
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import controller
from controller.simulation.experiments import run
from controller.simulation.offline import optimum
from controller.strategies import catalog
from controller.strategies.names import GLOBAL

_ROOT = Path(controller.__file__).parents[1]
_LIBRARIES = ("numpy", "ortools")


@functools.cache
def fingerprint(strategy: str) -> str:
    """A change to one online strategy leaves the fingerprints of the others alone."""
    pending, seen = [run.__name__], set()
    if strategy != GLOBAL:
        pending.append(type(catalog.make_strategy(strategy)).__module__)
        seen = {optimum.__name__, catalog.__name__}
    sources = {catalog.__name__: _path(catalog.__name__).read_bytes()}
    while pending:
        if (module := pending.pop()) not in seen and _path(module).is_file():
            seen.add(module)
            sources[module] = _path(module).read_bytes()
            pending += _imported(sources[module])
    versions = [each.version for name in _LIBRARIES for each in metadata.distributions(name=name)]
    return hashlib.sha256(repr((sorted(sources.items()), versions)).encode()).hexdigest()


def _path(module: str) -> Path:
    path = _ROOT.joinpath(*module.split("."))
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")


def _imported(source: bytes) -> Iterator[str]:
    """Every name of ours that `source` imports. Some are modules."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("controller"):
            yield str(node.module)
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
