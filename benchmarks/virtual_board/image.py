"""What a board boots from, built once: kernel, card, and a shelf of packages to install."""

import hashlib
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

from benchmarks.virtual_board import debian
from benchmarks.virtual_board.host import CLONE, run
from benchmarks.virtual_board.kernel import write_kernel

_RECIPE = ("image.py", "card.py", "debian.py", "kernel.py")
_PLATFORMS = ("manylinux2014_armv7l", "manylinux_2_17_armv7l", "manylinux_2_31_armv7l")


def wheels_needed() -> list[str]:
    """pip would judge the markers for this machine. numpy comes from Debian."""
    listed = tomllib.loads((CLONE / "pyproject.toml").read_text())["project"]["dependencies"]
    return [
        f"{each.name}{each.specifier}"
        for each in map(Requirement, listed)
        if each.name != "numpy"
        and (each.marker is None or each.marker.evaluate({"platform_machine": "armv7l"}))
    ]


def image_in(cache: Path) -> Path:
    recipe = [Path(__file__).with_name(name).read_text() for name in _RECIPE] + wheels_needed()
    image = cache / f"image-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]}"
    if not image.exists():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            built = _build(cache, Path(scratch))
            for older in cache.glob("image-*"):
                shutil.rmtree(older)
            built.rename(image)
    return image


def _build(cache: Path, scratch: Path) -> Path:
    archive, out, shelf = debian.Archive(cache / "apt"), scratch / "out", scratch / "shelf"
    out.mkdir()
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "", "-f", out / "key")
    write_kernel(archive.fetch(debian.KERNEL), scratch, out)
    installed = archive.fetch(debian.IMAGE)
    card = [sys.executable, "-m", "benchmarks.virtual_board.card"]
    run("fakeroot", *card, out, scratch, *installed, cwd=CLONE)

    offered = set(archive.fetch(debian.IMAGE + debian.OFFERED)) - set(installed)
    debian.write_repository(sorted(offered), shelf / "debian")
    target = ["--python-version=3.11", *(f"--platform={each}" for each in _PLATFORMS)]
    download = ["download", "--only-binary=:all:", *target, "--dest", shelf / "wheels"]
    run(sys.executable, "-m", "pip", *download, *wheels_needed())
    run("mke2fs", "-qF", "-t", "ext4", "-d", shelf, out / "shelf", "200M")
    return out
