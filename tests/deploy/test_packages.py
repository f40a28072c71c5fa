"""The real apt and dpkg, with one folder as an armhf board and another as a signed archive."""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from deploy.installer import layout, packages
from deploy.installer.bundle import Bundle, Job
from deploy.installer.fetch import fetch
from deploy.installer.machine import File, InstallError
from deploy.installer.services import Service, converge
from tests.support.machine import FolderMachine
from tests.support.processes import system_program

PACKAGES = {
    "libc": "",
    "libfortran": "Depends: libc\n",
    "libblas": "Depends: libfortran\n",
    "python3-numpy": "Depends: libblas\nRecommends: manual\n",
    "python3-opencv": "Depends: python3-numpy\nInstalled-Size: 400000\n",
    "python3-pil": "Depends: libc\nProvides: python3-pillow\n",
    "manual": "",
    "rival": "Conflicts: libc\n",
    "clumsy": "",  # it has a file of libc's
}
NUMPY = {"libfortran", "libblas", "python3-numpy"}
KEYRING = "/usr/share/keyrings/archive.pgp"


def run(program, *arguments, **options):
    command = [system_program(program), *arguments]
    return subprocess.run(command, capture_output=True, check=True, **options).stdout


@pytest.fixture(scope="module")
def signed_archive(tmp_path_factory):
    system_program("apt-get")
    folder, index = tmp_path_factory.mktemp("archive"), ""
    for name, fields in PACKAGES.items():
        tree, deb = tmp_path_factory.mktemp("tree"), folder / f"{name}.deb"
        control = f"Package: {name}\nVersion: 1:2+b1\nArchitecture: armhf\n{fields}"
        control += "Maintainer: a\nDescription: b\n c\n"
        (tree / "DEBIAN").mkdir(0o755)
        (tree / "DEBIAN/control").write_text(control)
        (tree / name.replace("clumsy", "libc")).touch()
        run("dpkg-deb", "--build", "-Znone", "--root-owner-group", tree, deb)
        index += f"{control}Filename: ./{deb.name}\nSize: {deb.stat().st_size}\n"
        index += f"SHA256: {hashlib.sha256(deb.read_bytes()).hexdigest()}\n\n"
    (folder / "Packages").write_text(index)
    digest = hashlib.sha256(index.encode()).hexdigest()
    release = f"Date: Sat, 01 Jan 2000 00:00:00 UTC\nSHA256:\n {digest} {len(index)} Packages\n"
    with tempfile.TemporaryDirectory() as home:  # the path of its socket must be short
        gpg = ("gpg", "--homedir", home, "--batch", "--passphrase", "")
        try:
            run(*gpg, "--quick-generate-key", "archive", "ed25519", "sign", "never")
            (folder / "InRelease").write_bytes(run(*gpg, "--clearsign", input=release.encode()))
            (folder / "key").write_bytes(run(*gpg, "--export"))
        finally:
            run("gpgconf", "--homedir", home, "--kill", "gpg-agent")
    return folder


class Board(FolderMachine):
    free = 10**9

    def __init__(self, root, archive):
        super().__init__(root)
        self.archive, self.commands = archive, []
        folders = "etc/apt/apt.conf.d etc/apt/preferences.d run var/log/apt var/lib/vsn-install"
        for name in (*folders.split(), "var/lib/apt/lists", "var/cache/apt/archives/partial"):
            self.path(name).mkdir(parents=True)
        self.write(File(packages.DPKG_STATUS, b""))
        self.write(File("/var/lib/dpkg/arch", b"armhf\n"))
        self.write(File("/etc/apt/trusted.gpg.d/archive.gpg", (archive / "key").read_bytes()))
        self.write(File("/etc/apt/sources.list", f"deb copy:{archive} ./\n".encode()))
        self._dpkg = [f"--root={root}", "--log=/dev/null", "--force-not-root,bad-path,unsafe-io"]
        self.path("apt.conf").write_text(
            f'Dir "{root}/"; Dir::State::status "{self.path(packages.DPKG_STATUS)}";\n'
            'APT::Architecture "armhf"; APT::Architectures "armhf"; APT::Sandbox::User "root";\n'
            + "".join(f'DPkg::Options:: "{option}";\n' for option in self._dpkg)
        )
        self.run("dpkg", "--install", archive / "libc.deb")

    def attempt(self, *command):
        self.commands.append(command[0])
        match command:
            case ("dpkg", "--print-architecture"):
                command = ("echo", "armhf")
            case ("dpkg", *rest):
                command = ("dpkg", *self._dpkg, *rest)
            case ("dpkg-query", *rest):
                command = ("dpkg-query", f"--admindir={self.path('/var/lib/dpkg')}", *rest)
            case ("apt-get" | "apt-cache" | "apt-mark", *_):
                command = ("env", f"APT_CONFIG={self.path('apt.conf')}", *command)
        return super().attempt(*command)

    def free_bytes(self):
        return self.free

    def has(self):
        """The packages whose files are there, besides the image's."""
        return {name for name in PACKAGES if self.path(name).exists()} - {"libc"}

    def playbook(self, *listed, needed=()):
        """Its tasks for packages. The board cannot reach the archive."""
        if packages.write_order(self, listed):
            delivery = fetch(self.path(packages.ORDER), self.archive.with_name("my büild"))
            shutil.copy(delivery, self.path(packages.DELIVERY))
        hidden = self.archive.rename(self.archive.with_name("hidden"))
        try:
            packages.converge(self, listed, needed)
        finally:
            hidden.rename(self.archive)


@pytest.fixture
def board(signed_archive, tmp_path):
    return Board(tmp_path / "board", shutil.copytree(signed_archive, tmp_path / "archive"))


def test_a_board_with_no_internet_gets_what_it_lacks_and_its_agent_one_restart(board, capsys):
    board.path("/etc/apt/trusted.gpg.d/archive.gpg").unlink()
    board.path("/etc/apt/sources.list").unlink()
    source = f"Types: deb\nURIs: copy:{board.archive}\nSuites: ./\nSigned-By: {KEYRING}\n"
    board.write(File("/etc/apt/sources.list.d/debian.sources", source.encode()))
    board.write(File(KEYRING, (board.archive / "key").read_bytes()))
    names = "vsn-agent systemd/vsn-agent.service drop-ins/vsn-suspend.conf node/agent.toml"
    bundle = Bundle(Job("1", False, "", False, "", ""), dict.fromkeys(names.split(), b""))
    agent = Service("agent", [File("/etc/agent", b"")], layout.agent(bundle).reads)
    converge(board, agent)

    board.playbook("libc", "python3-numpy")
    converge(board, agent)
    assert board.has() == NUMPY
    assert capsys.readouterr().out.endswith("installed python3-numpy\nstarted agent\n")
    assert not list(board.path("/var/lib/vsn-install").glob("delivery*"))

    board.commands.clear()
    board.playbook("libc", "python3-numpy")
    assert set(board.commands) == {"dpkg-query"}
    converge(board, agent)
    assert capsys.readouterr().out == ""


def test_a_package_that_is_taken_off_the_list_goes_unless_it_is_in_use_or_not_ours(board, capsys):
    board.run("dpkg", "--install", board.archive / "manual.deb")
    board.run("apt-mark", "auto", "manual")  # unused, but the operator's to remove
    board.playbook("libc", "python3-numpy", "python3-opencv", "python3-pil")
    capsys.readouterr()
    board.playbook("python3-opencv", needed=["python3-pil"])
    assert capsys.readouterr().out.splitlines() == [
        "kept libc, which is no longer listed: the playbook did not install it",
        "kept python3-numpy, which is no longer listed: other software uses it",
        "kept python3-pil, which is no longer listed: other software uses it",
    ]
    board.playbook("libfortran")
    assert capsys.readouterr().out == "removed libblas, python3-numpy, python3-opencv\n"
    assert board.has() == {"libfortran", "python3-pil", "manual"}


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (
            ["python3-nunpy", "opencv", "python3.pil"],
            r"no package 'python3-nunpy' \(did you mean 'python3-numpy'\?\), "
            r"nor 'opencv' \(did you mean 'python3-opencv'\?\), nor 'python3.pil'",
        ),
        (["python3-pillow"], r"no package 'python3-pillow' \(did you mean 'python3-pil'\?\)"),
        (["rival"], "Packages need to be removed but remove is disabled"),
        (["python3-opencv"], "python3-opencv needs 510 MB on the card, .* but 300 MB are free"),
    ],
)
def test_what_cannot_be_installed_is_refused_before_anything_is_copied(board, names, message):
    board.free = 300e6
    with pytest.raises(InstallError, match=message):
        board.playbook(*names)
    assert not board.has()


def test_a_failed_installation_removes_nothing(board):
    board.playbook("python3-pil")
    with pytest.raises(InstallError, match="trying to overwrite"):
        board.playbook("clumsy")
    assert board.has() == {"python3-pil"}
    assert not list(board.path("/var/lib/vsn-install").glob("delivery*"))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("archive/InRelease", b"2000", b"2001", "(?s)cannot use the board's apt .* is not signed"),
        ("archive/Packages", b"Depends", b"Suggest", "Hash Sum mismatch"),
        ("archive/python3-pil.deb", b"Maintainer: a", b"Maintainer: z", "Hash Sum mismatch"),
        ("board/etc/apt/trusted.gpg.d/archive.gpg", None, b"", "is not signed"),
    ],
)
def test_only_what_the_boards_own_keys_vouch_for_is_delivered(
    board, tmp_path, name, old, new, message
):
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content.replace(old or content, new))
    with pytest.raises(InstallError, match=message):
        board.playbook("python3-pil")


def test_the_next_run_finishes_an_installation_that_was_cut_short(board):
    board.run("dpkg", "--unpack", board.archive / "libblas.deb", board.archive / "python3-pil.deb")
    status = board.path(packages.DPKG_STATUS)
    before, _, after = status.read_text().rpartition("ok unpacked")
    status.write_text(f"{before}reinstreq half-installed{after}")
    board.playbook("python3-numpy", "python3-pil")
    assert board.has() == NUMPY | {"python3-pil"}
    assert board.run("dpkg", "--audit") == ""


def test_with_no_apt_on_the_operators_machine_a_board_fetches_for_itself(board, tmp_path):
    assert packages.write_order(board, ["python3-numpy"])
    command = [sys.executable, "-Bm", "installer.fetch", board.path(packages.ORDER), tmp_path]
    options = {"cwd": Path(__file__).parents[2] / "deploy", "env": os.environ | {"PATH": ""}}
    assert subprocess.check_output(command, **options) == b""
    packages.converge(board, ["python3-numpy"])
    assert board.has() == NUMPY
    board.free = 300e6
    with pytest.raises(InstallError, match="300 MB are free"):
        packages.converge(board, ["python3-opencv"])
