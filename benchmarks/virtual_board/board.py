"""One emulated board. It reaches only the other; this machine reaches it by SSH on loopback."""

import signal
import socket
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.virtual_board.host import PATIENCE_S, CheckError, require, run, until

_KERNEL_OPTIONS = "console=ttyAMA0 quiet net.ifnames=0 mitigations=off init_on_alloc=0"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


class Cable(NamedTuple):
    """One end of the Ethernet between two boards, whose frames travel as UDP on loopback."""

    address: str
    port: int
    other_port: int


class Board:
    def __init__(self, name: str, card: Path, folder: Path, cable: Cable) -> None:
        """`card` is copied from the image's folder. The radio's port is `folder / name`."""
        self.name, self.port = name, free_port()
        self._image = image = card.parent
        self._console, self._card = folder / f"{name}.console", folder / f"{name}.card"
        run("cp", "--sparse=always", card, self._card)
        self._sockets = tempfile.TemporaryDirectory()  # a socket's path must be short
        self.ssh_options = [
            *("-F", "/dev/null", "-o", f"IdentityFile={image}/key", "-o", "IdentitiesOnly=yes"),
            *("-o", "BatchMode=yes", "-o", f"UserKnownHostsFile={folder / 'known_hosts'}"),
            *("-o", "ControlMaster=auto", "-o", f"ControlPath={self._sockets.name}/ssh"),
            *("-o", "ControlPersist=1h", "-o", "ConnectTimeout=120", "-o", "LogLevel=ERROR"),
        ]
        with (folder / "known_hosts").open("a") as known:
            known.write(f"[127.0.0.1]:{self.port} {(image / 'key.pub').read_text()}")
        ends = f"localaddr=127.0.0.1:{cable.port},udp=127.0.0.1:{cable.other_port}"
        mac = f"52:54:00:00:03:{int(cable.address.rpartition('.')[2]):02x}"
        self._command = [
            *("qemu-system-arm", "-M", "virt,highmem=off", "-cpu", "cortex-a15", "-m", "512"),
            *("-nodefaults", "-display", "none", "-serial", "stdio"),
            *("-kernel", f"{image}/vmlinuz", "-initrd", f"{image}/initrd"),
            *("-append", f"{_KERNEL_OPTIONS} systemd.setenv=OWN={cable.address}"),
            # The guest counts these devices from the last to the first.
            *("-drive", f"if=none,id=shelf,format=raw,readonly=on,file={image}/shelf"),
            *("-device", "virtio-blk-device,drive=shelf"),
            *("-drive", f"if=none,id=card,format=raw,cache=unsafe,file={self._card}"),
            *("-device", "virtio-blk-device,drive=card", "-device", "virtio-rng-device"),
            *("-netdev", f"socket,id=cable,{ends}"),
            *("-device", f"virtio-net-device,netdev=cable,mac={mac}"),
            *("-netdev", f"user,id=net,restrict=on,hostfwd=tcp:127.0.0.1:{self.port}-:22"),
            *("-device", "virtio-net-device,netdev=net", "-device", "qemu-xhci"),
            *("-chardev", f"serial,id=radio,path={folder / name}"),
            *("-device", "usb-serial,chardev=radio,always-plugged=on"),
        ]
        self._power_on()

    def close(self) -> None:
        self._power_off()
        self._card.unlink()
        self._sockets.cleanup()

    def cut_power(self) -> None:
        """What the kernel has not written to the card is lost. Returns once it is up again."""
        self._power_off()
        self._power_on()
        self.await_boot()

    def keep_card(self, name: str) -> None:
        """With the image, for later runs to start from."""
        self.sh("sync")
        self._qemu.send_signal(signal.SIGSTOP)
        run("cp", "--sparse=always", self._card, self._image / "draft")
        self._qemu.send_signal(signal.SIGCONT)
        (self._image / "draft").rename(self._image / name)

    def ssh(self, *arguments: str, stdin: str = "") -> str:
        target = ["-p", str(self.port), "debian@127.0.0.1"]
        return run("ssh", *self.ssh_options, *target, *arguments, input=stdin, timeout=PATIENCE_S)

    def sh(self, script: str) -> str:
        """As root."""
        return self.ssh("sudo sh -e", stdin=script).strip()

    def holds(self, condition: str) -> bool:
        return self.ssh(f"if {condition}; then echo yes; fi").endswith("yes\n")

    def boot_id(self) -> str:
        """Empty while the board does not answer."""
        require(self._qemu.poll() is None, f"qemu ended: {self._console.read_text()[-500:]}")
        try:
            return self.ssh("cat /proc/sys/kernel/random/boot_id")
        except CheckError:
            return ""

    def await_boot(self, other_than: str = "") -> None:
        until(f"{self.name} to boot", lambda: self.boot_id() not in ("", other_than))

    def tunnel(self, port: int, to: int) -> None:
        self.ssh("-O", "forward", "-L", f"127.0.0.1:{port}:127.0.0.1:{to}")

    def _power_on(self) -> None:
        with self._console.open("a") as log:
            self._qemu = subprocess.Popen(
                self._command, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def _power_off(self) -> None:
        """SSH's shared connection ends with it."""
        self._qemu.kill()
        self._qemu.wait()
