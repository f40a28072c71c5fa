"""CI runs no benchmark, so it at least sees that each still finds what it imports."""

import importlib
from pathlib import Path

ROOT = Path(__file__).parents[1]
NEEDS_ATHERIS = "benchmarks.fuzz"


def test_every_benchmark_can_be_imported():
    paths = (path.relative_to(ROOT).with_suffix("") for path in ROOT.glob("benchmarks/**/*.py"))
    names = {".".join(path.parts).removesuffix(".__init__") for path in paths} - {NEEDS_ATHERIS}
    assert len([importlib.import_module(name) for name in sorted(names)]) > 40
