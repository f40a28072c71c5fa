import subprocess
from pathlib import Path

import pytest

from deploy.installer import software
from deploy.installer.bundle import Bundle, Job
from deploy.installer.machine import File, InstallError
from tests.support.machine import FolderMachine


class PipMachine(FolderMachine):
    """An environment works once pip has put the command in it."""

    has_index = True

    def attempt(self, *command):
        code, said = 0, ""
        match command:
            case ("dpkg-query", *_):
                names = ("python3-venv", "python3-numpy", "mosquitto")
                said = "".join(f"install ok installed {name}\n" for name in names)
            case (_, "-m", "venv", *_, folder):
                (folder / "bin").mkdir()
            case (python, _, "install", *_, wheel) if self.has_index:
                python.with_name("vsn").write_bytes(wheel.read_bytes())
            case (_, _, "install", *_):
                code, said = 1, "no index"
            case (python, "-Ic", _):
                code = int(not python.with_name("vsn").exists())
        return subprocess.CompletedProcess(command, code, said)


@pytest.fixture
def machine(tmp_path, mocker):
    mocker.patch("os.sync")
    machine = PipMachine(tmp_path)
    machine.write(File("/usr/share/python-wheels/pip-23.whl", b""))
    return machine


def install(machine, wheel):
    bundle = Bundle(Job("1.0", True, "", False, "", ""), {"wheel/vsn.whl": wheel})
    software.install(machine, bundle)
    for file in software.command_files(machine, bundle):
        machine.write(file)


def commands(machine):
    return [machine.path(n).read_bytes() for n in (software.PREVIOUS_COMMAND, software.COMMAND)]


def test_a_failed_build_spares_the_release_in_use_and_is_made_anew(machine):
    machine.write(File(software.COMMAND, b"0.1", 0o755))
    install(machine, b"one")
    machine.has_index = False
    with pytest.raises(InstallError, match=r"pip install .* failed:\nno index"):
        install(machine, b"two")
    install(machine, b"one")
    assert commands(machine) == [b"0.1", b"one"]
    machine.has_index = True
    install(machine, b"two")
    assert commands(machine) == [b"one", b"two"]
    assert len(list(machine.path("/opt/vsn/releases").iterdir())) == 2


def test_a_damaged_environment_is_replaced(machine):
    install(machine, b"one")
    Path(machine.read(software.COMMAND).content).unlink()
    install(machine, b"one")
    assert machine.path(software.COMMAND).read_bytes() == b"one"
