"""What the kernel says about itself and about this boot."""

from pathlib import Path


def boot_id(root: Path) -> str:
    return (root / "proc/sys/kernel/random/boot_id").read_text().strip()


def kernel_release(root: Path) -> str:
    return (root / "proc/sys/kernel/osrelease").read_text().strip()


def uptime_s(root: Path) -> float:
    return float((root / "proc/uptime").read_text().split()[0])
