import itertools

import pytest

from deploy.installer.machine import File, InstallError
from deploy.installer.services import Service, converge, disable
from tests.support.machine import FolderMachine, PowerCut

NAMES = ("broker", "controller")


@pytest.fixture
def machine(tmp_path):
    (tmp_path / "run").mkdir()
    return FolderMachine(tmp_path)


def install(machine, *contents):
    services = (
        Service(name, [File(f"/etc/{name}", content, 0o600)], [f"/etc/{name}"])
        for name, content in zip(NAMES, contents, strict=True)
    )
    converge(machine, *services)


def in_use(machine):
    return tuple(machine.reading(name) for name in NAMES)


def interrupted_machines(folder, before, after):
    """One for each action of a run at which it can be cut short."""
    for actions in itertools.count():
        (folder / str(actions) / "run").mkdir(parents=True)
        machine = FolderMachine(folder / str(actions))
        if before:
            install(machine, *before)
        machine.actions_left = actions
        try:
            install(machine, *after)
        except PowerCut:
            yield machine
        else:
            assert actions > 5
            return


@pytest.mark.parametrize("before", [None, (b"1", b"1")], ids=["install", "upgrade"])
def test_the_next_run_finishes_one_that_was_cut_short_anywhere(tmp_path, before):
    for machine in interrupted_machines(tmp_path, before, (b"2", b"2")):
        install(machine, b"2", b"2")
        assert (in_use(machine), machine.enabled) == ((b"2", b"2"), set(NAMES))


def test_only_a_service_whose_files_have_changed_is_restarted(machine, capsys):
    install(machine, b"1", b"1")
    machine.start("controller")  # as after a crash or a reboot
    machine.starts.clear()
    capsys.readouterr()
    install(machine, b"1", b"1")
    assert (machine.starts, capsys.readouterr().out) == ([], "")
    machine.path("/etc/controller").chmod(0o644)
    install(machine, b"2", b"1")
    assert machine.starts == ["broker"]
    assert machine.read("/etc/controller").mode == 0o600


def test_a_service_that_was_started_on_other_files_is_restarted(machine):
    install(machine, b"1", b"1")
    machine.path("/etc/broker").write_bytes(b"edited")
    machine.start("broker")
    machine.path("/etc/broker").write_bytes(b"1")
    install(machine, b"1", b"1")
    assert in_use(machine) == (b"1", b"1")


def test_a_start_that_fails_takes_both_back(machine):
    install(machine, b"1", b"1")
    with pytest.raises(InstallError, match="the log of controller\nThe former files are back"):
        install(machine, b"2", b"broken")
    assert in_use(machine) == (b"1", b"1")


def test_the_way_back_outlives_an_interruption(machine):
    install(machine, b"1", b"1")
    machine.actions_left = 6  # the way back, both files, and the broker's restart
    with pytest.raises(PowerCut):
        install(machine, b"2", b"broken")
    assert in_use(machine) == (b"2", b"1")
    with pytest.raises(InstallError, match="are back"):
        install(machine, b"2", b"broken")
    assert in_use(machine) == (b"1", b"1")


def test_a_first_start_that_fails_claims_no_way_back(machine):
    with pytest.raises(InstallError, match=r"controller does not start:\nthe log of controller$"):
        install(machine, b"1", b"broken")


def test_only_a_service_that_the_playbook_installed_is_retired(machine):
    install(machine, b"1", b"1")
    machine.path("/etc/own").touch()
    machine.start("own")
    for name in ("broker", "broker", "own"):
        disable(machine, name)
    assert set(machine.runs) == {"controller", "own"}


def test_a_file_that_is_no_longer_wanted_goes_and_comes_back_with_a_rollback(machine):
    right = File("/etc/systemd/system/agent.service.d/right.conf", b"")

    def run(content, *files, unwanted=()):
        own = File("/etc/agent", content)
        converge(machine, Service("agent", [own, *files], [own.path], unwanted))

    run(b"1", right)
    with pytest.raises(InstallError, match="are back"):
        run(b"broken", unwanted=[right.path])
    assert machine.read(right.path) == right
    machine.starts.clear()
    for _ in range(2):
        run(b"1", unwanted=[right.path])
    assert (machine.read(right.path), machine.starts) == (None, ["agent"])
