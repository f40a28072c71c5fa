"""The zipapp on Debian's 32-bit ARM Python, under qemu-user.

Run `python -m benchmarks.armhf_smoke [FOLDER]` on Debian, with the test dependencies, Mosquitto
and qemu-user. apt fetches the armhf packages into FOLDER, which can be used again; it installs
nothing. qemu-user does not follow an exec, so the agent starts programs with the host's Python.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from controller.inputs.files import read_request
from tests.support.deployment import EXAMPLES, Deployment
from tests.support.processes import Processes, system_program, wait_for
from tests.support.sites import AT_A, fork, request


def armhf_python(folder: Path) -> list[str]:
    root = folder / "root"
    if not (root / "usr/bin/python3").exists():
        for name in ("state/lists/partial", "cache/archives/partial"):
            (folder / name).mkdir(parents=True, exist_ok=True)
        (folder / "status").touch()
        settings = {
            "APT::Architecture": "armhf",
            "APT::Architectures": "armhf",
            "Dir::State": folder / "state",
            "Dir::State::status": folder / "status",
            "Dir::Cache": folder / "cache",
        }
        apt = ["apt-get", "-qq", *(f"-o{key}={value}" for key, value in settings.items())]
        subprocess.run([*apt, "update"], check=False)  # a source may have nothing for armhf
        download = ["install", "--download-only", "--no-install-recommends", "--yes", "python3"]
        subprocess.run([*apt, *download], check=True)
        for package in (folder / "cache/archives").glob("*.deb"):
            subprocess.run(["dpkg-deb", "--extract", package, root], check=True)
    if not (root / "lib").exists():  # Debian 13 keeps the loader under /usr
        (root / "lib").symlink_to("usr/lib")
    return [system_program("qemu-arm"), "-L", str(root), str(root / "usr/bin/python3"), "-IS"]


def smoke(python: list[str], processes: Processes) -> None:
    describe = "import os, sys; print(os.uname().machine, sys.version.split()[0], sys.maxsize)"
    subprocess.run([*python, "-c", describe], check=True)
    deployment = Deployment(processes, fork())
    check = [deployment.zipapp, "check", "--config", deployment.config("a")]
    subprocess.run([*python, *check], check=True)

    agents = [deployment.agent(name, python) for name in ("s", "a")]
    for agent in agents:
        agent.wait_for_event("link.up")
    client = deployment.controller("--strategy", "greedy").client
    wait_for(lambda: sum(node.online for node in client.status().nodes) == len(agents))
    counter = read_request(EXAMPLES / "counter.toml").model_copy(update={"points": (AT_A,)})
    for asked in (request("sampler", AT_A), counter):
        assert client.submit(asked).admitted
        samples = wait_for(lambda name=asked.id: client.data(name).samples)
        print(f"{asked.id} through the agent: {samples[0].value}")
    assert [agent.stop() for agent in agents] == [0, 0]

    env = {"VSN_CHECKPOINT": str(processes.folder / "checkpoint")}
    log = processes.start(*python, EXAMPLES / "counter.py", env=env)
    print(f"counter.py alone: {wait_for(log.events)[0]}")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, Processes(Path(scratch)) as processes:
        folder = Path(sys.argv[1]).absolute() if sys.argv[1:] else Path(scratch, "armhf")
        smoke(armhf_python(folder), processes)
    print("passed")


if __name__ == "__main__":
    main()
