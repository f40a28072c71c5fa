"""Debian's kernel, and an initrd that loads every module that the board will need."""

import re
import shutil
from collections.abc import Sequence
from pathlib import Path

from benchmarks.virtual_board.host import run

_MODULES = (
    *("virtio_mmio", "virtio_blk", "virtio_net", "virtio_rng", "crc32c_generic", "ext4"),
    *("xhci_pci", "ftdi_sio"),
)
# The kernel's own test driver for V4L2, as one webcam. `camera=1` on the kernel's line loads it.
_CAMERA, _AS_WEBCAM = "vivid", "node_types=0x1 num_inputs=1 input_types=0"
_INIT = """\
#!/busybox sh
/busybox mkdir -p /dev /root
/busybox mount -t devtmpfs dev /dev
for module in {modules}; do /busybox insmod /$module.ko; done
if [ "$camera" ]; then
  for module in {for_camera}; do /busybox insmod /$module.ko; done
  /busybox insmod /{camera}
fi
until /busybox mount -t ext4 -o noatime /dev/vda /root; do /busybox sleep 1; done
exec /busybox switch_root /root /lib/systemd/systemd
"""


def write_kernel(packages: Sequence[Path], scratch: Path, out: Path) -> None:
    tree, initrd = scratch / "kernel", scratch / "initrd"
    initrd.mkdir()
    for package in packages:
        if package.name.startswith(("linux-image", "busybox")):
            run("dpkg-deb", "--extract", package, tree)
    shutil.copy(next(tree.glob("boot/vmlinuz-*")), out / "vmlinuz")
    shutil.copy(next(tree.glob("**/bin/busybox")), initrd)
    files = {path.stem.replace("-", "_"): path for path in tree.rglob("*.ko")}
    loaded: list[str] = []

    def load(name: str) -> None:
        if name in files and name not in loaded:  # others are built in
            needs = re.search(rb"\0depends=([^\0]*)", files[name].read_bytes())
            for other in needs[1].decode().replace("-", "_").split(",") if needs else ():
                load(other)
            shutil.copy(files[name], initrd / f"{name}.ko")
            loaded.append(name)

    for name in _MODULES:
        load(name)
    always = len(loaded)
    load(_CAMERA)
    script = _INIT.format(
        modules=" ".join(loaded[:always]),
        for_camera=" ".join(loaded[always:-1]),
        camera=f"{_CAMERA}.ko {_AS_WEBCAM}",
    )
    (initrd / "init").write_text(script)
    (initrd / "init").chmod(0o755)
    listing = "".join(f"{path.name}\n" for path in initrd.iterdir())
    run("cpio", "-o", "-H", "newc", "-O", out / "initrd", input=listing, cwd=initrd)
