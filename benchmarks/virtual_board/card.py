"""A board's card: packages unpacked, and their set-up scripts' work done without running ARM code.

It runs as a program of its own, under fakeroot: `card FOLDER SCRATCH PACKAGE...`.
"""

import compileall
import os
import shutil
import sys
from pathlib import Path

from benchmarks.virtual_board.host import run

_PERMIT = "{} required pam_permit.so\n"
_FILES = {
    "etc/hostname": "board\n",
    "etc/hosts": "127.0.0.1 localhost board\n",
    "etc/machine-id": "",
    "etc/fstab": "/dev/vda / ext4 noatime 0 0\n",
    "etc/nsswitch.conf": "passwd: files\ngroup: files\nshadow: files\nhosts: files\n",
    "etc/default/locale": "LANG=C.UTF-8\n",
    "etc/pam.d/common-auth": _PERMIT.format("auth"),
    "etc/pam.d/common-account": _PERMIT.format("account"),
    "etc/pam.d/common-password": _PERMIT.format("password"),
    "etc/pam.d/common-session": _PERMIT.format("session"),
    "etc/pam.d/common-session-noninteractive": _PERMIT.format("session"),
    "etc/sudoers.d/debian": "debian ALL=(ALL) NOPASSWD: ALL\n",
    "etc/ssh/sshd_config": (
        "HostKey /etc/ssh/key\nAuthorizedKeysFile /etc/ssh/key.pub\nPasswordAuthentication no\n"
        "LoginGraceTime 0\nSubsystem sftp internal-sftp\n"
    ),
    # The shelf stands in for Debian's and PyPI's servers.
    "etc/apt/sources.list": "deb [trusted=yes] copy:/srv/shelf/debian ./\n",
    "etc/pip.conf": "[global]\nno-index = true\nfind-links = /srv/shelf/wheels\n",
    "etc/systemd/system/board.service": (
        "[Unit]\nBefore=network.target ssh.service\n[Service]\nType=oneshot\nRemainAfterExit=yes\n"
        "ExecStart=/bin/sh -ec 'ip address add 10.0.2.15/24 dev eth0; ip link set eth0 up; "
        "ip address add $OWN/24 dev eth1; ip link set eth1 up; "
        "mount -o ro /dev/vdb /srv/shelf; test -e /etc/ld.so.cache || ldconfig'\n"
    ),
    "var/lib/dpkg/info/format": "1\n",
}
_LINKS = {
    "usr/bin/awk": "mawk",
    "usr/bin/which": "which.debianutils",
    "etc/systemd/system/multi-user.target.wants/board.service": "../board.service",
    "etc/systemd/system/multi-user.target.wants/ssh.service": "/lib/systemd/system/ssh.service",
    "etc/systemd/system/getty.target": "/dev/null",
}
_USERS = {"sshd": (100, "/run/sshd"), "messagebus": (101, "/"), "debian": (1000, "/home/debian")}


def write_card(out: Path, root: Path, packages: list[Path]) -> None:
    for name in ("bin", "sbin", "lib"):
        (root / "usr" / name).mkdir(parents=True)
        (root / name).symlink_to(f"usr/{name}")
    for name in ("var/lib/dpkg/info", "var/log/journal", "srv/shelf", "home/debian"):
        (root / name).mkdir(parents=True)
    (root / "var/lib/dpkg/status").write_text("\n".join(_unpack(each, root) for each in packages))
    for name, text in _FILES.items():
        (root / name).write_text(text)
    for name, target in _LINKS.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).symlink_to(target)
    _add_users(root)
    for name in ("key", "key.pub"):
        shutil.copy(out / name, root / "etc/ssh")
    (root / "etc/ssh/key.pub").chmod(0o644)
    for library in root.glob("usr/lib/python3.{}".format(*sys.version_info[1:])):
        compileall.compile_dir(library, quiet=2, stripdir=root, prependdir="/")
    run("mke2fs", "-qF", "-t", "ext4", "-E", "lazy_itable_init=0", "-d", root, out / "card", "3G")


def _unpack(package: Path, root: Path) -> str:
    """Returns its entry in dpkg's status file."""
    script = 'dpkg-deb --fsys-tarfile "$0" | tar -xvp --keep-directory-symlink -C "$1"'
    names = run("sh", "-c", script, package, root).splitlines()
    fields = run("dpkg-deb", "--field", package)
    name = package.name.partition("_")[0] + (":armhf" if "\nMulti-Arch: same" in fields else "")
    listing = "".join(f"{line[1:].rstrip('/') or '/.'}\n" for line in names)
    (root / f"var/lib/dpkg/info/{name}.list").write_text(listing)
    return f"{fields}Status: install ok installed\n"


def _add_users(root: Path) -> None:
    users = (root / "usr/share/base-passwd/passwd.master").read_text()
    groups = (root / "usr/share/base-passwd/group.master").read_text()
    for name, (number, home) in _USERS.items():
        users += f"{name}:*:{number}:{number}::{home}:/bin/sh\n"
        groups += f"{name}:*:{number}:\n"
    (root / "etc/passwd").write_text(users)
    (root / "etc/group").write_text(groups)
    os.chown(root / "home/debian", 1000, 1000)


if __name__ == "__main__":
    os.umask(0o022)
    write_card(Path(sys.argv[1]), Path(sys.argv[2], "root"), [Path(each) for each in sys.argv[3:]])
