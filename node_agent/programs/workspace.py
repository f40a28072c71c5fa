"""The private folder, user id and environment of one point's program."""

import contextlib
import functools
import os
import shutil
import stat
import subprocess
import tempfile
import time
from importlib import resources
from pathlib import Path

from node_agent.programs import ram_disk
from node_agent.programs.folder_size import FolderSize
from node_agent.programs.sandbox import User
from node_agent.protocol.limits import MAX_CHECKPOINT_BYTES
from node_agent.protocol.messages import Deploy

# These libraries would start a thread for each of the host's cores, each with buffers of its own.
_THREAD_POOLS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENCV_FOR_THREADS_NUM",
)


class Workspace:
    def __init__(self, parent: Path, node: str, spec: Deploy, own_user: bool) -> None:
        self.share_bytes = ram_disk.share_bytes(parent)
        self.user = User() if own_user else None
        self.folder = Path(tempfile.mkdtemp(prefix=f"task-{spec.task}-", dir=parent))
        self.size = FolderSize(self.folder)
        self.program = self.folder / "program"
        self.outbox = self.folder / ".outbox"
        self._checkpoint = self.folder / "checkpoint"
        self._library = self.folder / ".lib"
        self.environment = {
            "PATH": "/usr/local/bin:/usr/bin:/bin",
            "LANG": "C.UTF-8",
            "HOME": str(self.folder),
            "TMPDIR": str(self.folder),
            "PYTHONPATH": str(self._library),
            "VSN_REQUEST": spec.request,
            "VSN_POINT": str(spec.point),
            "VSN_X": str(spec.x),
            "VSN_Y": str(spec.y),
            "VSN_NODE": node,
            "VSN_SENSOR": spec.sensor,
            "VSN_RATE_BPS": str(spec.rate_bps),
            "VSN_SETTINGS": spec.settings or "{}",
            "VSN_CHECKPOINT": str(self._checkpoint),
            "VSN_OUTBOX": str(self.outbox),
            **dict.fromkeys(_THREAD_POOLS, "1"),
            **_line_buffering(),
        }

    def populate(self, code: bytes, checkpoint: bytes) -> None:
        """Writes the program's files. Only before its first run: the tenant then owns them."""
        self.program.write_bytes(code)
        self.outbox.mkdir()
        self._library.mkdir()
        modules = [self._library / name for name in ("vsn.py", "sitecustomize.py")]
        for module in modules:
            module.write_bytes((resources.files(__package__) / module.name).read_bytes())
        if checkpoint:
            self._checkpoint.write_bytes(checkpoint)
        self.size.leave_out_present_files()
        if self.user:
            for path in (*modules, *self.folder.iterdir(), self.folder):
                os.chown(path, self.user.uid, self.user.uid)

    def read_checkpoint(self) -> bytes | None:
        """Returns the checkpoint, if there is one. Raises ValueError if it is too large."""
        # A program that rewrites the file in place leaves it empty for an instant.
        for _ in range(5):
            if (content := self._read_checkpoint()) != b"":
                break
            time.sleep(0.004)
        if content and len(content) > MAX_CHECKPOINT_BYTES:
            raise ValueError(f"the checkpoint is over the limit of {MAX_CHECKPOINT_BYTES} bytes")
        return content or None

    def clear(self) -> int:
        """Deletes what the program has written, but for its checkpoint and outbox.

        Only while it does not run. Returns the bytes that this has freed.
        """
        self.size.reset()
        before_bytes = self.size.total_bytes()
        kept = self.program, self.outbox, self._checkpoint, self._library
        with contextlib.suppress(OSError):
            for path in set(self.folder.iterdir()).difference(kept):
                _delete(path)
        return before_bytes - self.size.total_bytes()

    def remove(self) -> None:
        self.size.reset()
        _delete(self.folder)
        if self.user:
            self.user.release()

    def _read_checkpoint(self) -> bytes | None:
        """Reads only a plain file: a link could make the agent read its secrets for the program."""
        try:
            descriptor = os.open(self._checkpoint, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        except OSError:
            return None
        try:
            found = os.fstat(descriptor)
            is_plain = stat.S_ISREG(found.st_mode) and found.st_nlink <= 1
            return os.read(descriptor, MAX_CHECKPOINT_BYTES + 1) if is_plain else None
        finally:
            os.close(descriptor)


def _delete(path: Path) -> None:
    if path.is_symlink() or not path.is_dir():
        path.unlink(missing_ok=True)
        return
    try:
        shutil.rmtree(path)
    except (OSError, RecursionError):  # the program locked its folders, or nested them deeply
        for command in (["chmod", "-R", "u+rwx"], ["rm", "-rf"]):
            with contextlib.suppress(OSError):
                subprocess.run([*command, path], stderr=subprocess.DEVNULL, check=False)


@functools.cache
def _line_buffering() -> dict[str, str]:
    """The variables by which `stdbuf` makes C's stdio flush each line; none without coreutils."""
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        listing = subprocess.check_output(
            ["stdbuf", "-oL", "-eL", "env"], env={}, stderr=subprocess.DEVNULL, text=True, timeout=5
        )
        variables = dict(line.partition("=")[::2] for line in listing.splitlines())
        if variables.get("LD_PRELOAD", "").startswith("/usr/"):  # readable in the sandbox
            return variables
    return {}
