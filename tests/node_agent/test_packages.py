"""The interpreter that programs get, and the packages that a node finds in it."""

import contextlib
import os
import sys
import tempfile
import venv
from importlib.metadata import version
from pathlib import Path

import pytest

from node_agent.check.board import _programs
from node_agent.config import ProgramsConfig
from node_agent.programs.sandbox import Sandbox
from node_agent.protocol.messages import SandboxFeature
from tests.support.bench_node import BenchNode

# As pip and Debian lay them out. None of them may be imported to be listed.
FILES = {
    "numpy/__init__.py": "raise SystemExit(1)",
    "numpy-1.24.2.egg-info/PKG-INFO": "",
    "numpy.libs/libblas.so": "",
    "PIL/__init__.py": "",
    "Pillow-9.4.0.egg-info/top_level.txt": "PIL\n",
    "cv2.abi3.so": "",
    "google/protobuf/__init__.py": "",
    "protobuf-5.1.dist-info/RECORD": "google/protobuf/__init__.py,,\n../../../bin/protoc,,\n",
    "word.py": "IT = 'found'",
    "word-2.0.dist-info/RECORD": "word.py,,\n",
    "stale.cpython-27-x86_64-linux-gnu.so": "",
    "removed/__pycache__/old.pyc": "",
    "_private.py": "",
    "argparse.py": "",
}
PACKAGES = {"numpy": "1.24.2", "PIL": "9.4.0", "cv2": "", "google": "5.1", "word": "2.0"}


@pytest.fixture
def home():
    with tempfile.TemporaryDirectory() as name:  # other users cannot enter pytest's folders
        Path(name).chmod(0o755)
        yield Path(name)


@pytest.fixture
def python(home, sandbox):
    if sandbox.problem and Path(sandbox.python).resolve() != Path(sys.executable).resolve():
        pytest.skip(sandbox.problem)
    venv.create(home / "env", symlinks=True)
    (site,) = home.glob("env/lib/*/site-packages")
    for name, text in FILES.items():
        (site / name).parent.mkdir(parents=True, exist_ok=True)
        (site / name).write_text(text)
    return str(home / "env/bin/python")


@pytest.fixture
def closed(home, python, sandbox):
    if SandboxFeature.USER not in sandbox.features:
        pytest.skip("programs get no user of their own")
    home.chmod(0o700)
    return f"a program's own user cannot start {python}: {home} is closed to other users"


def imports_its_package(tmp_path, sandbox, **options):
    with contextlib.closing(BenchNode(tmp_path, sandbox, **options)) as node:
        assert node.runner.packages == PACKAGES
        node.start(1, "import word; print(word.IT)")
        return node.until(lambda: node.values(1) or node.errors(1)) == ["found"]


def checked(tmp_path, python):
    return list(_programs(ProgramsConfig(tmp_path / "cache", tmp_path / "work", python)))


def test_a_virtual_environment_works_with_every_sandbox_feature(tmp_path, python, sandbox, events):
    own = Sandbox(python)
    assert (own.features, own.problem) == (sandbox.features, "")
    assert imports_its_package(tmp_path, own, allow_unconfined=True)
    listed = "programs can import cv2, numpy 1.24.2, PIL 9.4.0, google 5.1, word 2.0"
    assert ("ok", "packages", listed, "") in checked(tmp_path, python)


def test_a_package_that_a_program_cannot_read_is_not_listed(home, python):
    (site,) = home.glob("env/lib/*/site-packages")
    (site / "PIL/__init__.py").chmod(0)
    (home / "project").mkdir()
    (home / "project/editable.py").touch()
    (site / "project.pth").write_text(str(home / "project"))
    own = Sandbox(python)
    assert ("PIL" in own.packages) == (
        os.geteuid() == 0 and SandboxFeature.USER not in own.features
    )
    assert ("editable" in own.packages) == (SandboxFeature.LANDLOCK not in own.features)


def test_a_closed_environment_is_named_as_the_cause(tmp_path, python, closed, events):
    with contextlib.closing(BenchNode(tmp_path, Sandbox(python))) as node:
        assert closed in node.start(1, "print(1)").error
    findings = str(checked(tmp_path, python))
    assert closed in findings
    assert "run as root" not in findings


def test_in_a_closed_environment_a_real_node_keeps_the_user_and_a_simulated_one_the_packages(
    tmp_path, python, closed, mocker, events
):
    mocker.patch("sys.executable", python)
    real = Sandbox()
    assert (SandboxFeature.USER in real.features, real.problem) == (True, closed)
    assert "word" not in real.packages
    assert imports_its_package(tmp_path, Sandbox(keep_python=True), allow_unconfined=True)


@pytest.mark.parametrize(
    ("python", "why"),
    [
        ("/no/python", "No such file or directory"),
        ("/bin/true", "it does not answer as Python does"),
    ],
)
def test_an_interpreter_that_does_not_start_is_named(tmp_path, python, why):
    (finding,) = checked(tmp_path, python)
    assert finding[:3] == ("FAIL", "programs", f"{python} does not start: {why}")


def test_numpy_runs_in_one_thread_on_the_environment_of_a_simulated_node(tmp_path, events):
    source = """
        import numpy, os
        square = numpy.ones((300, 300))
        print(numpy.__version__, (square @ square)[0, 0], len(os.listdir("/proc/self/task")))
    """
    sandbox = Sandbox(keep_python=True)
    with contextlib.closing(BenchNode(tmp_path, sandbox, allow_unconfined=True)) as node:
        node.start(1, source, memory_kb=100_000)
        said = node.until(lambda: node.values(1) or node.errors(1))
    assert said == [f"{version('numpy')} 300.0 1"]
    assert sandbox.packages["numpy"] == version("numpy")
