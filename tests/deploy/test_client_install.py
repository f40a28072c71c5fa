"""The tenant's install, `deploy/client`. It is linked together from what is installed here."""

import base64
import importlib.metadata
import json
import os
import subprocess
import sysconfig
import tomllib
import venv
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from node_agent.upkeep.manifest import Manifest
from tests.support.folders import write_folder, write_wheel

ROOT = Path(__file__).parents[2]
CLIENT = ROOT / "deploy/client"
FULL, LIGHT = (tomllib.loads((each / "pyproject.toml").read_text()) for each in (ROOT, CLIENT))
SOURCES = LIGHT["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]

# One process runs all the commands, since a start costs more than any of them.
RUN_EACH = """
import contextlib, io, json, shlex, sys
from controller.cli.main import main

results = {}
for line in sys.argv[1:]:
    sys.argv = ["vsn", *shlex.split(line)]
    out, errors = io.TextIOWrapper(io.BytesIO()), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
        try:
            main()
        except SystemExit as end:
            results[line] = end.code, errors.getvalue()
print(json.dumps(results))
"""
TENANTS_COMMANDS = [
    "--help",
    "plan job.toml",
    "submit examples/nightly.toml",  # in the local time zone
    "update job.toml",
    "extend job 1h",
    "status",
    "calendar",
    "events",
    "logs job",
    "data job --csv",
    "cancel job",
    "show job",
    "usage",
]
OPERATORS_COMMANDS = [
    "node --help",
    "node list",
    "node drain n001",
    "node reboot n001",
    "node upkeep",
    "token create ada",
    "maintenance book n002 --start 'tomorrow 09:00' --for 2h",
    "season start --service 'in 90d'",
    "site links",
    "backup --state vsn-state --out backup",
]
REFUSED_BY_MOCKS = ["node log n001", "node check n001", "node update update.json n003 --wait"]
FULL_COMMANDS = [
    "demo --state out",
    "controller --site deploy/site.toml --state out --port 0 --broker-port 0",
    "simulate deploy/site.toml work.jsonl --trace out",
    "experiment table --out out",
    "scenario 1 --out out",
    "site import examples/nodes.csv --sink gateway",
    "site check deploy/site.toml --map out.png",
    "site rehearse deploy/site.toml",
    "deploy config --site deploy/site.toml --host gw --out out",
    "deploy update --agent vsn-agent --config site --out out",
]


def installed_files(*requirements):
    """The files in site-packages of these distributions, and of all that they need."""
    files, seen, waiting = set(), set(), list(map(Requirement, requirements))
    while waiting:
        if (wanted := waiting.pop()) in seen:
            continue
        seen.add(wanted)
        found = importlib.metadata.distribution(wanted.name)
        files.update(file for file in found.files if file.parts[0] != "..")
        for need in map(Requirement, found.requires or []):
            extras = ({"extra": extra} for extra in ("", *wanted.extras))
            if not need.marker or any(map(need.marker.evaluate, extras)):
                waiting.append(need)
    return files


@pytest.fixture
def light(tmp_path):
    """Makes an environment of the tenant's install and `more`. Returns a way to run its Python."""
    for folder in ("examples", "deploy"):
        (tmp_path / folder).symlink_to(ROOT / folder)

    def make(*more):
        venv.create(home := tmp_path / ".venv", symlinks=True)
        packages = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
        files = installed_files(*LIGHT["project"]["dependencies"], *more)
        for name, file in {file.parts[0]: file for file in files}.items():
            (packages / name).symlink_to(file.dist.locate_file(name))
        for source, name in SOURCES.items():
            (packages / name).symlink_to((CLIENT / source).resolve())

        def run(*arguments, **env):
            command = [home / "bin/python", "-I", *arguments]
            return subprocess.run(
                command, cwd=tmp_path, env=os.environ | env, capture_output=True, text=True
            )

        return run

    return make


def run_each(python, lines, **env):
    """Returns the exit code and the error output of each command."""
    done = python("-c", RUN_EACH, *lines, **env)
    assert done.returncode == 0, done.stderr
    results = json.loads(done.stdout)
    assert list(results) == lines
    return results


def test_it_differs_from_the_full_install_only_by_what_it_leaves_out():
    full, light = FULL["project"], LIGHT["project"]
    for key in ("name", "requires-python", "scripts", "entry-points"):
        assert light[key] == full[key]
    assert set(light["dependencies"]) < set(full["dependencies"])
    assert light["optional-dependencies"] == {"pandas": full["optional-dependencies"]["pandas"]}
    assert LIGHT["build-system"] == FULL["build-system"]
    version_files = (
        (folder / project["tool"]["hatch"]["version"]["path"])
        for folder, project in ((ROOT, FULL), (CLIENT, LIGHT))
    )
    assert Path.samefile(*version_files)
    packed = FULL["tool"]["hatch"]["build"]["targets"]["wheel"]["only-include"]
    assert {f"../../{name}": name for name in packed} == SOURCES


def test_its_libraries_leave_room_under_100_mb():
    paths = (file.locate() for file in installed_files(*LIGHT["project"]["dependencies"]))
    # The rest is for our own code, a venv's setuptools, and files that do not fill their blocks.
    assert sum(path.stat().st_size for path in paths if path.exists()) < 70e6


def test_it_has_all_that_a_remote_command_needs(light, testbed, tmp_path):
    request = 'id = "job"\nduration = "1h"\npoints = ["n004"]\nprogram = "job"\n'
    needs = "--no-index\n--find-links ../wheels\nunits\n"
    program = "import time, units\nprint(1, flush=True)\ntime.sleep(3600)\n"
    write_folder(
        tmp_path, {"job.toml": request, "job/main.py": program, "job/requirements.txt": needs}
    )
    write_wheel(tmp_path / "wheels", "units")
    lines = ["submit job.toml --wait", *TENANTS_COMMANDS, *OPERATORS_COMMANDS]
    env = {"VSN_URL": testbed.client.url, "VSN_TOKEN": testbed._mocks.token, "TZ": "Europe/Paris"}
    manifest = base64.b64encode(bytes(64) + Manifest("demo", "n003", 1, "", "", {}).encode())
    (tmp_path / "update.json").write_text(
        json.dumps({"manifests": {"n003": manifest.decode()}, "payloads": []})
    )
    results = run_each(light(), REFUSED_BY_MOCKS + lines, **env)
    assert all("it is simulated" in results.pop(line)[1] for line in REFUSED_BY_MOCKS)
    assert {line: errors for line, (code, errors) in results.items() if code} == {}
    assert testbed.client.lease("job").state == "cancelled"


def test_any_other_command_says_how_to_get_the_full_install(light, tmp_path):
    for line, (code, errors) in run_each(light(), FULL_COMMANDS).items():
        assert (code, errors.count("\n")) == (2, 1), line
        assert "needs" in errors
        assert "`pip install .`" in errors
    assert not list(tmp_path.glob("out*"))


def test_its_pytest_plugin_works_on_a_live_controller(light, testbed, tmp_path):
    tests = """
        def test_own(): pass
        def test_live(testbed): assert testbed.node("n004").online
    """
    write_folder(tmp_path, {"test_it.py": tests})
    options = ["-p", "pytest_vsn", "test_it.py", "--vsn-url", testbed.client.url]
    done = light("pytest")("-m", "pytest", *options, VSN_TOKEN=testbed._mocks.token)
    assert "2 passed" in done.stdout, done.stdout + done.stderr


@pytest.mark.parametrize("project", [FULL, LIGHT], ids=["full", "light"])
def test_a_typer_that_breaks_with_the_present_click_is_ruled_out(project):
    """Before 0.18, a missing argument reaches the command as None."""
    listed = map(Requirement, project["project"]["dependencies"])
    (typer,) = (each.specifier for each in listed if each.name == "typer")
    assert list(typer.filter(["0.15.4", "0.16.0", "0.17.4", "0.18.0"])) == ["0.18.0"]
