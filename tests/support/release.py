"""The code of the last release, from the history."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

RELEASE = "5d48de6"
PYTHON = (sys.executable, "-P")  # or the working directory, with today's code, would come first


def unpacked(parent):
    """The environment in which `PYTHON` imports the release."""
    git = ["git", "-C", Path(__file__).parents[2]]
    lookup = [*git, "cat-file", "-e", f"{RELEASE}^{{commit}}"]
    if not shutil.which("git") or subprocess.run(lookup, capture_output=True).returncode:
        pytest.skip(f"commit {RELEASE} is not here")
    archive = subprocess.check_output([*git, "archive", RELEASE, "node_agent", "controller"])
    (folder := parent / "release").mkdir()
    subprocess.run(["tar", "-xf", "-", "-C", folder], input=archive, check=True)
    return {"PYTHONPATH": str(folder)}
